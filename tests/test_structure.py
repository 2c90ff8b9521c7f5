"""Rules for the source tree. Each yields its violations, and is shown to notice planted ones."""

import ast
import importlib
import re
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

import qgnn
import qgnn.backends
import qgnn.nn
from qgnn.backends import Backend, QiskitBackend, Simulator

PACKAGE = Path(qgnn.__file__).parent
ARCHITECTURE = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
LAYERS = ["_support", "sim", "circuits", "operators", "backends", "costs", "nn", "training", "cli"]
SIM_LAYERS = ["sim/_description", "sim/_tracing", "sim/_engines"]
VENDORS = re.compile(r"qiskit|\bibm|ibm\b|\baer\b|braket|ionq", re.IGNORECASE)
BACKENDS = Simulator(), QiskitBackend("aer")
MEMBERS = {name for backend in BACKENDS for name in dir(backend) if not name.startswith("__")}
# All that a method may ask of a backend. None of these tells it which backend it has.
ASKED_BY_METHODS = {"capabilities", "probabilities", "usage", "summary", "seed"}
INSPECTORS = "isinstance", "type", "getattr", "hasattr", "vars"
# The packages that may name a method's classes, apart from its own folder.
THIN_USERS = "nn/__init__.py", "cli/", "training/", "estimators/", "transforms.py"


class Plain(Backend):
    def execute(self, request):
        return Simulator().execute(request)


@cache
def source_tree():
    """Return the nodes of every file, by its path within the package."""
    paths = sorted(PACKAGE.rglob("*.py"))
    return {p.relative_to(PACKAGE).as_posix(): nodes_of(p.read_text("utf-8")) for p in paths}


def nodes_of(source):
    return list(ast.walk(ast.parse(source)))


def imported(nodes):
    """Yield the dotted name of everything that a file imports."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def module_of(path):
    return "qgnn." + path.removesuffix(".py").replace("/", ".")


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def attributes(nodes):
    """Yield each attribute that is used, also by name, with the expression that it belongs to."""
    for node in nodes:
        if isinstance(node, ast.Attribute):
            yield node.value, node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            for name in node.args[1:2]:
                if isinstance(name, ast.Constant):
                    yield node.args[0], name.value


def backend_test(nodes):
    """Return a function that tells whether an expression of this file stands for a backend."""

    def names_a_backend(node):
        return getattr(node, "attr", getattr(node, "id", "")).endswith(("backend", "_simulator"))

    aliases = {
        target.id
        for node in nodes
        if isinstance(node, ast.Assign | ast.NamedExpr) and names_a_backend(node.value)
        for target in ast.walk(node.target if isinstance(node, ast.NamedExpr) else node.targets[0])
        if isinstance(target, ast.Name) and isinstance(target.ctx, ast.Store)
    }
    return lambda node: names_a_backend(node) or getattr(node, "id", None) in aliases


def imports_against_the_layers(tree):
    banned = {"data": LAYERS[1:]}
    for order in (LAYERS, SIM_LAYERS):
        banned |= {part: order[place + 1 :] for place, part in enumerate(order)}
    for path, nodes in tree.items():
        later = (each for part in banned if path.startswith(f"{part}/") for each in banned[part])
        prefixes = tuple(f"{module_of(each)}." for each in later)
        yield from ((path, name) for name in imported(nodes) if f"{name}.".startswith(prefixes))


def import_cycles(tree):
    modules = {module_of(path).removesuffix(".__init__"): nodes for path, nodes in tree.items()}
    graph = nx.DiGraph()
    for module, nodes in modules.items():
        for name in imported(nodes):
            if (source := name if name in modules else name.rpartition(".")[0]) in modules:
                graph.add_edge(module, source)
    yield from (group for group in nx.strongly_connected_components(graph) if len(group) > 1)


def private_modules_at_the_top(tree):
    yield from (path for path in tree if "/" not in path and is_private(path))


def packages_that_are_not_installed(tree):
    project = (PACKAGE.parent / "pyproject.toml").read_text("utf-8")
    packages = (module_of(path).removesuffix(".__init__") for path in tree if "__init__" in path)
    yield from (package for package in packages if f'\n    "{package}",\n' not in project)


def private_members_of_backends_used_outside(tree):
    # The base class's private names are its alone, whatever they are read from.
    of_base = set(filter(is_private, dir(Plain())))
    for path, nodes in tree.items():
        if not path.startswith("backends/"):
            is_backend = backend_test(nodes)
            for holder, name in attributes(nodes):
                if name in of_base or (is_private(name) and is_backend(holder)):
                    yield path, name
            defined = (node.name for node in nodes if isinstance(node, ast.FunctionDef))
            yield from ((path, name) for name in defined if name in of_base)


def methods_that_look_at_their_backend(tree):
    for path, nodes in tree.items():
        if re.match(r"nn/\w+/", path):
            is_backend = backend_test(nodes)
            for node in nodes:
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                    looks = is_backend(node.value) and node.attr in MEMBERS - ASKED_BY_METHODS
                else:
                    is_inspector = getattr(getattr(node, "func", None), "id", "") in INSPECTORS
                    looks = is_inspector and any(map(is_backend, node.args[:1]))
                if looks:
                    yield path, ast.unparse(node)


def methods_known_to_more_than_thin_users(tree):
    """These methods are built on by nothing else, so each can be deleted with its folder."""
    for folder in ("nn/_walk/", "nn/_equivariant/", "nn/_qsc/"):
        inside = module_of(folder)
        exported = {
            f"qgnn.nn.{name}"
            for name in qgnn.nn.__all__
            if getattr(qgnn.nn, name).__module__.startswith(inside)
        }
        for path, nodes in tree.items():
            if not path.startswith((folder, *THIN_USERS)):
                found = (n for n in imported(nodes) if n.startswith(inside) or n in exported)
                yield from ((path, name) for name in found)


def vendors_known_to_paying(tree):
    for path, nodes in tree.items():
        if path.startswith("backends/_jobs/"):
            names = (getattr(node, "id", getattr(node, "attr", "")) for node in nodes)
            yield from ((path, n) for n in (*imported(nodes), *names) if VENDORS.search(n))


def pennylane_outside_its_package(tree):
    """It is an optional extra, so the rest must work without it."""
    for path, nodes in tree.items():
        if not path.startswith("_pennylane/"):
            names = (name.partition(".")[0] for name in imported(nodes))
            yield from ((path, name) for name in names if name in ("pennylane", "autograd"))
            yield from ((path, n) for n in imported(nodes[0].body) if "._pennylane" in n)


def engines_that_are_not_registered(tree):
    registered = set(imported(tree["backends/_simulator/engines/__init__.py"]))
    for path, nodes in tree.items():
        if path.startswith("backends/_simulator/engines/"):
            classes = (node.name for node in nodes if isinstance(node, ast.ClassDef))
            names = (f"{module_of(path)}.{name}" for name in classes if not is_private(name))
            yield from (name for name in names if name not in registered)


def defined_names(tree):
    """Return every name that qgnn gives to a function, a variable, an argument or a key."""
    found = {"_replace", "_asdict", "_fields", "_make"}
    for node in (node for nodes in tree.values() for node in nodes):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            is_ours = getattr(node.value, "id", "") in ("self", "cls")
            found.update([node.attr] if is_ours else [])
    return found


def foreign_base_names(path, node):
    """Return the members that a class of the package inherits from other libraries."""
    module = module_of(path) if path in source_tree() else "torch.nn"
    namespace = vars(importlib.import_module(module.removesuffix(".__init__")))
    bases = (eval(ast.unparse(base), namespace) for base in node.bases)
    ancestors = (ancestor for base in bases for ancestor in getattr(base, "__mro__", ()))
    return {
        name for each in ancestors if not each.__module__.startswith("qgnn") for name in vars(each)
    }


def reaches_into_other_code(tree):
    """Yield each use of another library's private name, of a stack frame, or of a thread's name."""
    ours = defined_names(tree)
    for path, nodes in tree.items():
        for _, name in attributes(nodes):
            if (is_private(name) and name not in ours) or name in ("f_back", "current_thread"):
                yield path, name
        libraries = {name for name in imported(nodes) if not name.startswith(("qgnn", "__future"))}
        yield from ((path, name) for name in libraries if any(map(is_private, name.split("."))))
        for node in nodes:
            if isinstance(node, ast.ClassDef) and node.bases:
                methods = (each.name for each in node.body if isinstance(each, ast.FunctionDef))
                if private := set(filter(is_private, methods)):
                    yield from ((path, name) for name in private & foreign_base_names(path, node))
        # An assignment at the top of a file changes a library for the whole program.
        for node in nodes[0].body:
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Attribute):
                holder = ast.unparse(node.targets[0]).partition(".")[0]
                if any(holder in name.split(".") for name in libraries):
                    yield path, ast.unparse(node.targets[0])


def tricks_that_the_manual_does_not_list(tree):
    found = reaches_into_other_code(tree)
    yield from ((path, name) for path, name in found if f"`{path}`" not in ARCHITECTURE)


VIOLATIONS = [
    (imports_against_the_layers, "sim/planted.py", "from qgnn.backends import Backend"),
    (imports_against_the_layers, "data/planted.py", "import qgnn.sim"),
    (imports_against_the_layers, "sim/_description/planted.py", "from qgnn.sim import _engines"),
    (import_cycles, "backends/_usage.py", "if False: from qgnn.backends._backend import Backend"),
    (private_modules_at_the_top, "_planted.py", ""),
    (packages_that_are_not_installed, "planted/__init__.py", ""),
    (private_members_of_backends_used_outside, "cli/planted.py", "each._shot_stream"),
    (private_members_of_backends_used_outside, "training/planted.py", "self.backend._account"),
    (private_members_of_backends_used_outside, "nn/planted.py", "getattr(backend, '_mine', 0)"),
    (private_members_of_backends_used_outside, "costs/planted.py", "def _vet_requests(self): ..."),
    (methods_that_look_at_their_backend, "nn/_walk/shortcut.py", "if self.backend.shots: pass"),
    (methods_that_look_at_their_backend, "nn/_lle/planted.py", "it = self.backend\nit.engine"),
    (methods_that_look_at_their_backend, "nn/_lle/planted.py", "isinstance(backend, Simulator)"),
    (methods_known_to_more_than_thin_users, "nn/_lle/planted.py", "from qgnn.nn import QSC"),
    (methods_known_to_more_than_thin_users, "plots.py", "from qgnn.nn._walk.circuit import x"),
    (vendors_known_to_paying, "backends/_jobs/planted.py", "from qiskit import qpy"),
    (vendors_known_to_paying, "backends/_jobs/planted.py", "provider.is_ibm"),
    (pennylane_outside_its_package, "nn/planted.py", "def f(): import pennylane as qml"),
    (pennylane_outside_its_package, "nn/planted.py", "from qgnn._pennylane.device import x"),
    (engines_that_are_not_registered, "backends/_simulator/engines/planted.py", "class New: ..."),
    (tricks_that_the_manual_does_not_list, "planted.py", "torch._C._nn"),
    (tricks_that_the_manual_does_not_list, "planted.py", "getattr(job, '_secret', None)"),
    (tricks_that_the_manual_does_not_list, "planted.py", "from torch._dynamo import disable"),
    (tricks_that_the_manual_does_not_list, "planted.py", "inspect.currentframe().f_back"),
    (tricks_that_the_manual_does_not_list, "planted.py", "import torch\ntorch.load = None"),
    (
        tricks_that_the_manual_does_not_list,
        "planted.py",
        "class Mine(Module):\n  def _call_impl(self): ...",
    ),
]
RULES = list(dict.fromkeys(rule for rule, *_ in VIOLATIONS))


@pytest.mark.parametrize("rule", RULES)
def test_the_source_keeps_the_rule(rule):
    assert sorted(map(str, rule(source_tree()))) == []


@pytest.mark.parametrize(("rule", "path", "source"), VIOLATIONS)
def test_a_violation_is_noticed(rule, path, source):
    needs_others = rule in (import_cycles, engines_that_are_not_registered)
    assert list(rule((source_tree() if needs_others else {}) | {path: nodes_of(source)}))


def test_every_file_that_the_manual_names_exists():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", ARCHITECTURE)
    assert len(named) > 10 and set(named) <= set(source_tree())


def test_a_backend_has_at_most_twelve_private_members():
    backend = Plain(shots=10, seed=0)
    backend.probabilities(lambda qdev: qdev.h(0))
    assert len([*filter(is_private, dir(backend))]) <= 12
