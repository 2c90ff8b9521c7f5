"""Every message holds the options that it names as data, and a command shows them as its flags."""

import ast
import inspect
import re
import shlex
from argparse import Namespace
from collections import defaultdict
from functools import cache
from pathlib import Path
from string import Formatter

import lightning
import pytest

import qgnn
import qgnn.data
import qgnn.training
from qgnn._support.messages import DEFAULT_SIMULATOR, Message, Option, either
from qgnn.cli import main
from qgnn.cli._advice import advice, flags_of, with_flags
from qgnn.cli._parser import build_parser

PACKAGE = Path(qgnn.__file__).parent
COMMANDS = build_parser()._subparsers._group_actions[0].choices
ARGS = {name: Namespace(**command._defaults) for name, command in COMMANDS.items()}
FLAGS = {name: flags_of(args) for name, args in ARGS.items()}
WITH_A_FLAG = {name for flags in FLAGS.values() for name in flags}


@cache
def sources():
    paths = sorted(PACKAGE.rglob("*.py"))
    return {str(p.relative_to(PACKAGE)): ast.parse(p.read_text("utf-8")) for p in paths}


@cache
def nodes_by_kind(tree):
    found = defaultdict(list)
    for node in ast.walk(tree):
        found[type(node)].append(node)
    return found


def nodes(tree, *kinds):
    return [node for kind in kinds for node in nodes_by_kind(tree)[kind]]


def calls(tree, name):
    return [
        c for c in nodes(tree, ast.Call) if name in (vars(c.func).get(k) for k in ("id", "attr"))
    ]


def templates(tree):
    of_messages = [call.args[0] for call in calls(tree, "Message")]
    return of_messages + [words for call in calls(tree, "either") for words in call.args[1:]]


def texts_for_commands(tree):
    """Return the strings, except those that no command prints as a message of its own."""
    docstrings = [n.value for n in nodes(tree, ast.Expr) if isinstance(n.value, ast.Constant)]
    reprs = [n for n in nodes(tree, ast.FunctionDef) if n.name.endswith(("repr", "repr__"))]
    in_python = [call.args[0] for call in calls(tree, "either")]
    uncaught = calls(tree, "RuntimeError")
    others = *docstrings, *reprs, *in_python, *uncaught, *calls(tree, "filterwarnings")
    left_out = {inner for node in others for inner in ast.walk(node)}
    return [n for n in nodes(tree, ast.Constant) if isinstance(n.value, str) and n not in left_out]


def options_in_plain_text(tree):
    marked = set(templates(tree))
    for node in texts_for_commands(tree):
        text = re.sub("`.*?`", "_", node.value) if node in marked else node.value
        if " " not in text:
            continue
        names = re.findall(r"(?<![\w.(-])(\w+)=", text)
        names += re.findall(r"(?<![\w.'/-])[a-z]+(?:_[a-z]+)+\b(?![.(']\w)", text)
        names += re.findall(r"\b(?:[Pp]ass|[Rr]aise) (\w+)(?=[.,)]| or | and | with | to |$)", text)
        names += re.findall(r"`([\w.]+)[`=]", text)
        found = WITH_A_FLAG.intersection(names) | set(re.findall(DEFAULT_SIMULATOR, text))
        yield from (f"{node.lineno}: {name}" for name in found)


def messages_by_name(tree, imported=()):
    """Return the names that may hold a message: those assigned one, and any called remedy."""
    names = set(imported)
    names |= {node.arg for node in nodes(tree, ast.arg)} & {"remedy"}
    kinds = ast.Assign, ast.AugAssign, ast.AnnAssign
    for node in sorted(nodes(tree, *kinds), key=lambda node: node.lineno):
        if node.value is not None and is_message(node.value, names):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names |= {target.id for target in targets if isinstance(target, ast.Name)}
    return names


def is_message(node, names):
    match node:
        case ast.BinOp(left=first, right=second) | ast.IfExp(body=first, orelse=second):
            return is_message(first, names) or is_message(second, names)
        case ast.Call(func=ast.Name(id=function)):
            return function in ("Message", "either", "option", "message_of")
        case ast.Attribute(attr=attribute):
            return attribute.endswith("remedy")
    return isinstance(node, ast.Name) and node.id in names


@cache
def message_constants():
    names = {name for tree in sources().values() for name in messages_by_name(tree)}
    return {name for name in names if name.isupper() and not name.startswith("_")}


def flattened_messages(tree):
    constants = set(filter(str.isupper, messages_by_name(tree, message_constants())))
    lines = {field.lineno for field in nodes(tree, ast.FormattedValue)}
    for function in nodes(tree, ast.FunctionDef):
        if lines.intersection(range(function.lineno, function.end_lineno + 1)):
            names = messages_by_name(function, constants)
            for field in nodes(function, ast.FormattedValue):
                if is_message(field.value, names):
                    yield f"{field.lineno}: {ast.unparse(field.value)}"


def broken_templates(tree):
    for template in templates(tree):
        if not isinstance(template, ast.Constant) or template.value.count("`") % 2:
            yield f"{template.lineno}: {ast.unparse(template)}"
    for call in calls(tree, "Message"):
        if isinstance(call.args[0], ast.Constant) and n_values(call.args[0]) != len(call.args) - 1:
            yield f"{call.lineno}: the number of values"


def n_values(template):
    return sum(field is not None for _, field, _, _ in Formatter().parse(template.value))


@pytest.mark.parametrize("faults", [options_in_plain_text, flattened_messages, broken_templates])
def test_the_source_holds_its_remedies_as_data(faults):
    assert [f"{file}:{each}" for file, tree in sources().items() for each in faults(tree)] == []


@pytest.mark.parametrize(
    ("faults", "code"),
    [
        (options_in_plain_text, "warn(f'{name} is odd. Pass header={value}.')"),
        (options_in_plain_text, "warn(Message('Raise `reg` or max_steps.'))"),
        (options_in_plain_text, "warn('Fix it, or pass delimiter.')"),
        (options_in_plain_text, "warn('Fix it, or give `header`.')"),
        (options_in_plain_text, "warn('Use the default Simulator.')"),
        (flattened_messages, "words = 'Raise ' + option(name); warn(f'{words}.')"),
        (flattened_messages, "warn(f'Too wide. {request.remedy}.')"),
        (flattened_messages, "warn(f'Use {DEFAULT_SIMULATOR}.')"),
        (broken_templates, "warn(Message(f'{name} needs `reg`.'))"),
        (broken_templates, "warn(Message('{} needs `reg={}`.', name))"),
    ],
)
def test_each_fault_in_a_message_is_found(faults, code):
    assert len(list(faults(ast.parse(f"def function():\n {code}")))) == 1


def options_of(template):
    parts = Message(template.value, *[1] * n_values(template)).parts
    return [part for part in parts if isinstance(part, Option)]


@cache
def all_options():
    found = (options_of(each) for tree in sources().values() for each in templates(tree))
    return {option for options in found for option in options}


def test_every_option_is_an_argument_or_a_flag():
    known = WITH_A_FLAG | {n.arg for tree in sources().values() for n in nodes(tree, ast.arg)}
    names = {option.name for option in all_options()}
    assert len(names) > 40 and {n for n in names - known if n.split(".")[-1] not in known} == set()


@cache
def config_keys():
    functions = (node for tree in sources().values() for node in nodes(tree, ast.FunctionDef))
    readers = [each for each in functions if each.name in ("read_graph", "read_graphs")]
    keys = {f"--data.reader.{a.arg}" for each in readers for a in each.args.kwonlyargs}
    parts = {"data": qgnn.data, "model": qgnn.training}
    kinds = [(part, getattr(home, name)) for part, home in parts.items() for name in home.__all__]
    for part, kind in [*kinds, ("trainer", lightning.Trainer)]:
        if isinstance(kind, type):
            keys |= {f"--{part}.{name}" for name in inspect.signature(kind).parameters}
    return keys | {"--model"}


def choices_of(flag):
    """Several commands have a --method, and a message is meant for one of them."""
    actions = (command._option_string_actions.get(flag) for command in COMMANDS.values())
    return {choice for action in actions if action for choice in action.choices}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_becomes_a_flag_that_the_command_takes_or_keeps_pythons_words(name):
    actions = COMMANDS[name]._option_string_actions
    keys = config_keys() if ARGS[name].takes_overrides else set()
    assert set(FLAGS[name].values()) <= {*actions, *keys}
    for option in all_options():
        shown = with_flags(Message.of([option]), FLAGS[name])
        if shown == str(option) or option.spelling is None:
            continue
        flag, *value = shlex.split(shown)
        assert flag in keys or (actions[flag].nargs == 0) == (not value), shown
        if flag in actions and actions[flag].choices and isinstance(option.value, str):
            assert value[0] in choices_of(flag), shown


def test_some_command_can_follow_each_remedy_that_is_worded_for_commands():
    for tree in sources().values():
        for words in (each for call in calls(tree, "either") for each in call.args[1:]):
            message = either("in Python", words.value)
            shown = {with_flags(message, flags) for flags in FLAGS.values()}
            assert shown != {"in Python"}, words.value


@pytest.mark.parametrize(
    ("command", "template", "shown"),
    [
        (
            "embed",
            "`header=True`, `header=False`, `n_components`",
            "--header, --no-header, --components",
        ),
        ("embed", "`comments=''` or `label='a b'`", "--comments '' or --label 'a b'"),
        (
            "embed",
            "`reader.target=2`, `target=2`, `max_epochs`",
            "--target 2, target=2, max_epochs",
        ),
        ("fit", "`reader.target=2`, `target=2`", "--data.reader.target 2, --data.target 2"),
        (
            "fit",
            "`pooling=None`, `header=False`",
            "--model.pooling null, --data.reader.header false",
        ),
        ("fit", "`per_node=True`, `per_node=False`", "--per-node, per_node=False"),
        ("fit", "Mine(shots=10) needs `shots=5`", "Mine(shots=10) needs --shots 5"),
        ("demo", "`download=True`", "download=True"),
    ],
)
def test_an_option_is_shown_as_it_is_typed(command, template, shown):
    assert advice(ValueError(Message(template)), ARGS[command]) == shown


def test_a_command_takes_the_first_words_that_it_has_flags_for():
    message = either("symmetrise it", "pass `undirected=True`", "pass `directed=False`")
    shown = [advice(message, ARGS[command]) for command in ("fit", "embed", "reduce")]
    assert shown == ["pass --data.undirected true", "pass --no-directed", "symmetrise it"]


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("embed max_steps --weight", "Set --weight to a number"),
        (
            "fit -c custom_gcn --data.dataset max_steps --data.reader.weight",
            "Set --data.reader.weight",
        ),
    ],
)
def test_the_users_own_words_are_never_taken_for_options(command, remedy, capsys):
    Path("max_steps").write_text("source,target,max_epochs,drop_missing\na,b,1,2\nb,c,3,4\n")
    assert main([*command.split(), "node_id"]) == 1
    error = capsys.readouterr().err
    assert "max_steps has no column 'node_id'" in error and remedy in error
    assert error.count("--") == 1 and "max_epochs" in error and "drop_missing" in error
