"""The commands and their flags. Nothing heavy is imported here, so that --help is quick."""

import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from typing import Any, NoReturn

import qgnn

_OVERRIDES = (
    "Any config key can follow as a flag, such as --trainer.max_epochs 50 or --data.dataset "
    "edges.csv. --print_config lists them all."
)

FORMATS = (
    *("edges", "matrix", "gset", "adjlist", "arff", "dimacs", "gexf", "gml", "graph6", "graphml"),
    *("json", "linqs", "mat", "metis", "mtx", "npz", "pajek", "sif", "xlsx"),
)
_OPTIMIZERS = ("natural", "newton", "lbfgs", "adam", "adagrad", "spsa", "cobyla", "nelder-mead")
# The flags that are settings of a backend, and so keys of a config's backend too.
BACKEND_FLAGS = (
    *("shots", "noise", "mitigate_readout", "zne", "budget", "budget_seconds"),
    *("twirling", "dynamical_decoupling", "batch"),
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(prog="qgnn", description="Quantum machine learning on graphs.")
    parser.add_argument("--version", action="version", version=f"qgnn {qgnn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_training(commands)
    _add_methods(commands)
    for command in commands.choices.values():
        command.set_defaults(flags=_flags_by_option(command))
    return parser


def _flags_by_option(command: ArgumentParser) -> dict[str, str]:
    """The library has an n_ before its counts."""
    flags = (
        flag for action in command._actions for flag in action.option_strings if flag[:2] == "--"
    )
    return {n + flag[2:].replace("-", "_"): flag for flag in flags for n in ("", "n_")}


def _command(commands: Any, handler: str, text: str, overrides: bool = False) -> ArgumentParser:
    epilog = _OVERRIDES if overrides else None
    name = handler.partition(":")[2]
    command = commands.add_parser(
        name, help=text, description=text, epilog=epilog, allow_abbrev=False
    )
    command.set_defaults(handler=handler, takes_overrides=overrides)
    return command


def _add_training(commands: Any) -> None:
    demo = _command(commands, "_demo:demo", "Train a quantum GCN beside a classical one.")
    demo.add_argument(
        "--dataset", default="digits", help="digits, karate, cora, citeseer or pubmed"
    )
    demo.add_argument("--epochs", type=_count, help="by default as many as in the config")
    demo.add_argument("--seed", type=_seed, default=0)
    demo.add_argument("--out", default="runs/demo", metavar="FOLDER", help="default: %(default)s")
    demo.add_argument(
        "--backend",
        default="fake_torino",
        metavar="NAME",
        help="for the last run; default: %(default)s",
    )
    demo.add_argument(
        "--shots", type=_shots, default=1000, metavar="N", help="for each of its nodes"
    )
    demo.add_argument("--noise", type=_noise, metavar="RATES", help="if it is a simulator or aer")

    for name, text in (
        ("fit", "Train a model, or resume from a checkpoint."),
        ("validate", "Score a checkpoint on the validation data."),
        ("test", "Score a checkpoint on the test data."),
        ("predict", "Write a checkpoint's output for every node or graph."),
    ):
        command = _command(commands, f"_runs:{name}", text, True)
        shipped = "a shipped config such as cora_qgcn, or a YAML file; later ones override earlier"
        command.add_argument(
            "-c", "--config", action="append", default=[], metavar="NAME_OR_FILE", help=shipped
        )
        default = "" if name == "fit" else "; by default the best of the config's latest run"
        command.add_argument("--ckpt_path", metavar="FILE", help=f"a checkpoint{default}")
        command.add_argument("--seed", type=_seed, help="in place of the config's seed_everything")
        _add_backend(command, convolves=True)
        if name == "fit":
            command.add_argument(
                "--resume",
                action="store_true",
                help="go on with the config's latest run, if there is one",
            )
        if name == "predict":
            command.add_argument(
                "-o", "--output", metavar="OUT.csv", help="default: in the run's folder"
            )

    evaluate = _command(commands, "_evaluate:evaluate", "Compare configs over seeds.", True)
    evaluate.add_argument("configs", nargs="+", metavar="CONFIG")
    evaluate.add_argument("--seeds", type=_count, default=10, metavar="N", help="seeds 0 to N-1")
    evaluate.add_argument("--json", metavar="FILE", help="write each run's scores")
    counted = "also test each model from this many runs of the simulator"
    evaluate.add_argument("--test-shots", type=_shots, metavar="N", help=counted)

    tune = _command(commands, "_tune:tune", "Search the settings of configs, all alike.", True)
    tune.add_argument("configs", nargs="+", metavar="CONFIG")
    tune.add_argument("--trials", type=_count, default=20, metavar="N", help="default: 20")
    tune.add_argument("--seeds", type=_count, default=2, metavar="N", help="in a trial; default: 2")
    ranges = "such as model.lr=0.001:0.1:log or model.network.dropout=0.2,0.5"
    tune.add_argument("--vary", nargs="+", default=[], metavar="KEY=RANGE", help=ranges)
    gain = "by which a trial must beat the config, or percent of its error; default: %(default)s"
    tune.add_argument("--margin", type=float, default=0.5, metavar="POINTS", help=gain)
    several = "take the mean score over these"
    tune.add_argument("--datasets", nargs="+", default=[], metavar="NAME", help=several)
    tune.add_argument("--out", default="runs/tune", metavar="FOLDER", help="default: %(default)s")
    for command in (evaluate, tune):
        varied = "give each seed its own split or fold; by default if several are published"
        command.add_argument("--splits", action=BooleanOptionalAction, help=varied)
        _add_backend(command, convolves=True)


def _add_methods(commands: Any) -> None:
    embed = _method(commands, "embed", "Embed a graph by the variational eigenmap.")

    cluster = _method(
        commands, "cluster", "Cluster a graph or points by quantum spectral clustering."
    )
    either = cluster.add_mutually_exclusive_group()
    either.add_argument(
        "-k", "--clusters", type=_count, metavar="K", help="by default found by counting"
    )
    either.add_argument("--threshold", type=float, help="count the eigenvalues below this instead")
    cluster.add_argument("--points", action="store_true", help="the file holds points, not a graph")
    _choice(cluster, "--evolution", "hamiltonian", "walk")
    _choice(cluster, "--simulation", "subspace", "dense", "sparse", "full")
    cluster.add_argument("--phase-qubits", type=_count, metavar="T")
    cluster.add_argument("--counting-qubits", type=_count, metavar="C")

    spectrum = _method(commands, "spectrum", "Find a graph's extreme eigenvalues by VQE.")
    either = spectrum.add_mutually_exclusive_group()
    either.add_argument("-k", type=_count, help="how many; default: 6")
    either.add_argument("--all", action="store_true", help="the whole spectrum")
    _choice(spectrum, "--which", "largest", "smallest")
    _choice(
        spectrum, "--operator", "adjacency", "laplacian", "in-laplacian", "normalized-laplacian"
    )
    spectrum.add_argument("--vectors", metavar="OUT.csv", help="write the eigenvectors too")

    reduce = _method(commands, "reduce", "Reduce the dimension of points by quantum LLE.")
    _choice(reduce, "--method", "vqe", "end-to-end", "qlle")
    reduce.add_argument("--reg", type=float, default=1e-3, help="default: %(default)s")
    reduce.add_argument(
        "--clock-qubits", type=_count, metavar="T", help="of qlle; by default as few as will do"
    )

    circuit = _method(commands, "circuit", "Block-encode a graph, and say what the circuit costs.")
    _choice(circuit, "--method", "auto", "walk", "permutation", "pauli", "search")
    circuit.add_argument("--raw", action="store_true", help="encode A, not D^-1/2 (A + I) D^-1/2")
    circuit.add_argument("--max-residual", type=float, default=0.0, metavar="NORM")
    circuit.add_argument("--work-qubits", action="store_true", help="more qubits, far fewer gates")
    circuit.add_argument("--qasm", metavar="OUT.qasm", help="write OpenQASM 3")
    circuit.add_argument("--save", metavar="OUT.npz", help="write the encoding, for load_encoding")

    cost = _add_cost(commands)
    for command in (embed, reduce):
        command.add_argument(
            "-d", "--components", type=_count, default=2, metavar="D", help="default: 2"
        )
    for command in (embed, cluster):
        _choice(command, "--normalization", "sym", "none")
    for command in (cluster, reduce, cost):
        command.add_argument(
            "--neighbors", type=_count, default=10, metavar="K", help="of each point; default: 10"
        )
    for command in (embed, spectrum, reduce):
        command.add_argument("--max-steps", type=_count, metavar="N")
        command.add_argument(
            "--tol", type=float, help="the largest residual that counts as converged"
        )
        _choice(command, "--optimizer", "auto", *_OPTIMIZERS)


def _add_cost(commands: Any) -> ArgumentParser:
    command = _command(commands, "_cost:cost", "Count the gates and runs of a whole job.")
    command.add_argument("file", metavar="FILE", help="a graph, points, or a checkpoint")
    methods = (
        "encoding",
        "convolution",
        "eigenmap",
        "spectrum",
        "cluster",
        "vqlle",
        "qlle",
        "walk",
        "equivariant",
    )
    command.add_argument("--method", choices=methods, help="for a graph or points")
    sizes = "output channels, components, eigenvalues, clusters, particles or layers; default: 2"
    command.add_argument("-k", type=_count, default=2, help=sizes)
    _choice(command, "--evolution", "walk", "hamiltonian")
    command.add_argument("--precision", type=float, default=0.01, help="default: %(default)s")
    command.add_argument("--steps", type=_count, default=100, help="of a fit; default: %(default)s")
    command.add_argument("--work-qubits", action=BooleanOptionalAction, default=True)
    command.add_argument("--json", metavar="OUT.json", help="write the report")
    other = "for a checkpoint that holds none, or for other data"
    command.add_argument("-c", "--config", action="append", default=[], metavar="FILE", help=other)
    command.add_argument("--seed", type=_seed, default=0)
    _add_reading(command, graphs=True)
    return command


def _method(commands: Any, name: str, text: str) -> ArgumentParser:
    command = _command(commands, f"_methods:{name}", text)
    command.add_argument("file", metavar="FILE")
    if name != "circuit":
        command.add_argument(
            "-o", "--output", metavar="OUT.csv", help=f"or .tsv or .xlsx; default: FILE_{name}.csv"
        )
        command.add_argument("--classical", action="store_true", help="add the classical result")
        _add_backend(command)
    command.add_argument("--plot", metavar="OUT.png")
    command.add_argument("--seed", type=_seed, default=0)
    _add_reading(command, graphs=name != "reduce")
    return command


def _add_reading(command: ArgumentParser, graphs: bool) -> None:
    reading = command.add_argument_group(
        "reading", "Each is worked out from the file unless given."
    )
    if graphs:
        reading.add_argument("--format", choices=FORMATS, metavar="NAME", help=", ".join(FORMATS))
        reading.add_argument("--directed", action=BooleanOptionalAction)
        for flag in ("--source", "--target", "--weight"):
            reading.add_argument(flag, metavar="COLUMN", help="a name, or a number from 1")
        reading.add_argument("--no-weight", dest="weight", action="store_const", const=False)
        _choice(reading, "--repeats", "sum", "max", "min")
        reading.add_argument("--nodes", metavar="TABLE", help="one row per node, joined by id")
        _choice(reading, "--negative", "keep", "absolute", "drop")
        reading.add_argument("--largest-component", action="store_true", help="leave out the rest")
        reading.add_argument("--split", type=_seed, metavar="N", help="of a file that has several")
    reading.add_argument("--select", metavar="NAME", help="a sheet, array or graph of the file")
    reading.add_argument("--drop-missing", action="store_true", help="leave out rows with gaps")
    reading.add_argument(
        "--standardize", "--standardise", action="store_true", help="weigh all columns alike"
    )
    reading.add_argument("--node-id", metavar="COLUMN")
    reading.add_argument("--label", metavar="COLUMN", help="classes, for colours and scores")
    reading.add_argument("--no-label", dest="label", action="store_const", const=False)
    reading.add_argument("--features", nargs="+", metavar="COLUMN")
    reading.add_argument("--header", action=BooleanOptionalAction)
    reading.add_argument("--delimiter", metavar="CHARACTER")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    reading.add_argument("--comments", metavar="CHARACTERS", help="that start a comment line")


def _add_backend(command: ArgumentParser, convolves: bool = False) -> None:
    group = command.add_argument_group("backend", "By default circuits are simulated exactly.")
    names = (
        "simulator, torchquantum, belief-propagation, aer, a fake device such as fake_torino, "
        "ibm_least_busy or another of IBM's, or your class, as in mine.MyBackend"
    )
    group.add_argument("--backend", metavar="NAME", help=names)
    group.add_argument(
        "--shots", type=_shots, metavar="N", help="shots of each circuit, such as 1e5"
    )
    rates = "a depolarising rate for each gate, or rates by name: depolarizing=1e-3,readout=0.01"
    group.add_argument("--noise", type=_noise, metavar="RATES", help=rates)
    group.add_argument("--mitigate-readout", action="store_true", help="on a Qiskit device")
    group.add_argument("--zne", action="store_true", help="extrapolate to zero noise there")
    whole = "the most %s that the whole command may take of a device"
    group.add_argument("--budget", type=_shots, metavar="N", help=whole % "shots")
    group.add_argument("--budget-seconds", type=float, metavar="S", help=whole % "seconds")
    group.add_argument("--dry-run", action="store_true", help="print a device's quote, and stop")
    recorded = "record a device's jobs here, and pick up those that it holds"
    group.add_argument("--journal", metavar="FILE", help=recorded)
    group.add_argument("--twirling", action="store_true", help="on one of IBM's devices")
    sequences = "XX", "XpXm", "XY4"
    group.add_argument("--dynamical-decoupling", choices=sequences, help="likewise")
    group.add_argument("--batch", action="store_true", help="send jobs as one of IBM's batches")
    if convolves:
        small = "apply the adjacency classically, and run one small circuit for each node"
        group.add_argument("--per-node", action="store_true", help=small)
        methods = "auto", "backprop", "adjoint", "parameter-shift", "spsa"
        group.add_argument("--diff-method", choices=methods, help="for every quantum layer")


def _choice(parser: Any, flag: str, *choices: str) -> None:
    parser.add_argument(flag, choices=choices, default=choices[0], help="default: %(default)s")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _shots(text: str) -> int:
    digits, _, exponent = text.lower().partition("e")
    if exponent.isdecimal() and len(exponent) < 3 and re.fullmatch(r"\d+(\.\d+)?", digits):
        text = str(round(float(text)))
    return _count(text)


def _noise(text: str) -> dict[str, float]:
    names, rates = ("depolarizing", "readout", "multi_qubit_depolarizing"), {}
    for part in text.split(","):
        name, _, rate = part.strip().rpartition("=")
        name = name or names[0]
        is_number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", rate)
        if name not in names or name in rates or not is_number or float(rate) > 1:
            raise ArgumentTypeError(
                f"{text!r} is neither a rate from 0 to 1 nor a list such as "
                "depolarizing=0.001,readout=0.01"
            )
        rates[name] = float(rate)
    return rates


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^32 - 1")
    return int(text)
