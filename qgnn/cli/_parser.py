"""The commands and their flags. Nothing heavy is imported here, so that --help is quick."""

import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Iterable
from typing import Any, NoReturn

import qgnn

_OVERRIDES = (
    "Any key of the config can be given as a flag too, such as --trainer.max_epochs 50 or "
    "--data.dataset edges.csv. To list the keys, run: qgnn fit -c NAME --print_config"
)

FORMATS = (
    *("edges", "matrix", "gset", "adjlist", "arff", "dimacs", "gexf", "gml", "graph6", "graphml"),
    *("json", "linqs", "mat", "metis", "mtx", "npz", "pajek", "sif", "xlsx"),
)
_OPTIMIZERS = ("natural", "newton", "lbfgs", "adam", "adagrad", "spsa", "cobyla", "nelder-mead")
_COSTED_METHODS = (
    *("encoding", "convolution", "eigenmap", "spectrum", "cluster", "vqlle", "qlle", "walk"),
    "equivariant",
)
USUAL_SEEDS, USUAL_TRIALS = 10, 4
DIFF_METHODS = "auto", "backprop", "adjoint", "parameter-shift", "spsa"
# The flags that are settings of a backend, and so keys of a config's backend too.
BACKEND_FLAGS = {
    key: f"--{key.replace('_', '-')}"
    for key in (
        *("shots", "noise", "mitigate_readout", "zne", "budget", "budget_seconds"),
        *("twirling", "dynamical_decoupling", "batch"),
    )
}
# The flags whose options have another name in messages.
_OPTION_OF = {
    "--clusters": "n_clusters",
    "--components": "n_components",
    "--neighbors": "n_neighbors",
    "--target": "reader.target",
    "--encoding": "reader.encoding",
}
_STORE_FALSE: dict[str, Any] = {"action": "store_const", "const": False}

_CONFIG = "the name of a shipped config, such as cora_qgcn, or a YAML file"
_GRAPH_FILE = "a graph: an edge list, an adjacency matrix, or any format that --format lists"
_RATES = "depolarizing", "readout", "multi_qubit_depolarizing", "amplitude_damping", "phase_damping"
_NOISE = (
    "error rates for a simulator or aer: one depolarising probability for every gate, or named "
    "rates as in depolarizing=1e-3,multi_qubit_depolarizing=1e-2,amplitude_damping=1e-3,"
    "phase_damping=1e-3,readout=0.01. A simulator also takes a device's name, such as fake_torino"
)
_RANGES = (
    "what to search, each as KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C, such as "
    "model.lr=0.001:0.1:log (default: ranges around each config's learning rates, weight decay, "
    "dropout rates and consistency)"
)
_RESUMES = "If the command is interrupted, run it again to continue."
_SEED = "the seed of all random numbers"
_WORK_QUBITS = "use extra qubits as scratch space, which saves most of the gates"
_EVOLUTION = (
    "the unitary whose phases are estimated: the exponential of the Laplacian (hamiltonian), or "
    "the graph's quantum walk, which consists of elementary gates"
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="qgnn",
        description="Quantum machine learning on graphs.",
        epilog="Start with qgnn demo. For the flags of a command, run qgnn COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"qgnn {qgnn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    methods = _embed, _cluster, _spectrum, _reduce, _circuit, _cost
    for add in (_demo, _runs, _compare, _series, *methods):
        add(commands)
    for command in commands.choices.values():
        command.set_defaults(flags=_flags_by_option(command))
        # The usual line would list up to forty flags, which the help below it explains anyway.
        inputs = "".join(
            f" {a.metavar} [{a.metavar} ...]" if a.nargs == "+" else f" {a.metavar}"
            for a in command._actions
            if not a.option_strings
        )
        command.usage = f"%(prog)s{inputs} [options]"
    return parser


def given_options(settings: Any, names: Iterable[str]) -> dict[str, Any]:
    return without_unset({name: getattr(settings, name) for name in names})


def without_unset(values: dict[str, Any]) -> dict[str, Any]:
    """Leave out None and the switches that are off. Zero is a value."""
    return {name: v for name, v in values.items() if v is not None and v is not False}


def _flags_by_option(command: ArgumentParser) -> dict[str, str]:
    """Map the library's argument names to flags, such as max_steps to --max-steps."""
    flags = (
        flag for action in command._actions for flag in action.option_strings if flag[:2] == "--"
    )
    return {_OPTION_OF.get(flag, flag[2:].replace("-", "_")): flag for flag in flags}


def _demo(commands: Any) -> None:
    demo = _command(
        commands,
        "_demo:demo",
        "Train a quantum graph convolutional network (GCN) and a classical one, and compare them.",
        "Training is simulated exactly. The quantum network then classifies a few test nodes on a "
        "simulated noisy device.",
    )
    datasets = "digits, karate, cora, citeseer or pubmed"
    _value(demo, "--dataset NAME", f"the graph to classify: {datasets}", default="digits")
    _value(demo, "--epochs N", "the training epochs (default: as in the config)", _count)
    _value(demo, "--seed N", _SEED, _seed, 0)
    _value(demo, "--out FOLDER", "where the logs and the plot go", default="runs/demo")
    _value(demo, "--backend NAME", "the device for the final test", default="fake_torino")
    _value(demo, "--shots N", "the shots for each node in that test", _shots, 1000)
    _value(demo, "--noise RATES", _NOISE, _noise)


def _runs(commands: Any) -> None:
    for name, summary in (
        ("fit", "Train the model that a config describes, or resume from a checkpoint."),
        ("validate", "Score a checkpoint on the validation data."),
        ("test", "Score a checkpoint on the test data."),
        ("predict", "Write a checkpoint's prediction for nodes, graphs or links to a table."),
    ):
        command = _command(commands, f"_runs:{name}", summary, overrides=True)
        configs = f"{_CONFIG}; if the flag is repeated, later configs override earlier ones"
        _value(command, "-c --config NAME_OR_FILE", configs, default=[], action="append")
        if name == "fit":
            _value(command, "--ckpt_path FILE", "the checkpoint to resume from")
            _switch(command, "--resume", "resume the config's latest run, if there is one")
        else:
            best = "the checkpoint to load (default: the best one of the config's latest run)"
            _value(command, "--ckpt_path FILE", best)
        _value(command, "--seed N", f"{_SEED} (default: the config's seed_everything)", _seed)
        if name == "predict":
            table = "the table to write (default: predictions.csv in the run's folder)"
            _value(command, "-o --output OUT.csv", table)
            pairs = "for a model of links or edges, the pairs to score: two columns of node names"
            _value(command, "--pairs FILE", pairs)
            top = "for a model of links, how many new links to list for each node (default: 10)"
            _value(command, "--top K", top, _count)
        _add_backend(command, for_networks=True)


def _compare(commands: Any) -> None:
    compare = _command(
        commands,
        "_compare:compare",
        "Find out whether the quantum part of a model helps.",
        "The model, controls that are derived from it and classical baselines get the same splits, "
        f"seeds and tuning. Each difference gets an interval and a verdict. {_RESUMES}",
        overrides=True,
    )
    compare.add_argument("configs", nargs=1, metavar="CONFIG", help=_CONFIG)
    seeds = "the number of runs, each with its own seed and split"
    _value(compare, "--seeds N", seeds, _count, USUAL_SEEDS)
    trials = "how many settings each row tries in each run; the first is its config's"
    _value(compare, "--trials N", trials, _count, USUAL_TRIALS)
    splits = "give each run a different split or fold (default: if the data has several)"
    _value(compare, "--splits", splits, action=BooleanOptionalAction)
    ranges = f"for the model and its controls, {_RANGES}"
    _value(compare, "--vary KEY=RANGE", ranges, default=[], nargs="+", action="extend")
    margin = (
        "the largest difference that is a tie: in percentage points of accuracy or AUC (default: "
        "1), or in percent of the model's RMSE or MAE (default: 5)"
    )
    _value(compare, "--margin POINTS", margin, float)
    control = "add a control: a function that edits the model, as in shallow=mine.one_layer"
    _value(compare, "--control NAME=FUNCTION", control, default=[], action="append")
    baseline = "add this config as a baseline, on the model's data"
    _value(compare, "--baseline CONFIG", baseline, default=[], action="append")
    shots = "also test the trained model with each of these numbers of shots"
    _value(compare, "--test-shots N", shots, _shots, [], nargs="+", action="extend")
    noise = "also test the trained model with each of these noises, written as for --noise"
    _value(compare, "--test-noise RATES", noise, _noise, [], nargs="+", action="extend")
    _value(compare, "--out FOLDER", "where the report goes (default: runs/compare/NAME/version_N)")
    _value(compare, "--json FILE", "also write all scores and verdicts to this file")
    _value(compare, "--plot FILE", "also write the plot of the intervals to this file")
    _add_workers(compare, "one for each core")
    _add_backend(compare, for_networks=True)


def _series(commands: Any) -> None:
    evaluate = _command(
        commands,
        "_evaluate:evaluate",
        "Train and test configs with several seeds, and compare their mean scores.",
        _RESUMES,
        overrides=True,
    )
    _value(evaluate, "--seeds N", "train each config with the seeds 0 to N-1", _count, 10)
    _value(evaluate, "--json FILE", "write the scores of every training run to this file")
    sampled = "also test each quantum model on the simulator with N shots per circuit"
    _value(evaluate, "--test-shots N", sampled, _shots)

    tune = _command(
        commands,
        "_tune:tune",
        "Search for the best hyperparameters of configs, on validation data only.",
        f"Every config gets the same number of trials, and the same seeds. {_RESUMES}",
        overrides=True,
    )
    _value(tune, "--trials N", "how many settings to try; the first is the config's", _count, 20)
    _value(tune, "--seeds N", "how many training runs are averaged in a trial", _count, 2)
    _value(tune, "--vary KEY=RANGE", _RANGES, default=[], nargs="+")
    margin = (
        "keep the config's own settings unless a trial beats them by this many percentage points "
        "of accuracy or AUC, or by this many percent of an RMSE or MAE"
    )
    _value(tune, "--margin POINTS", margin, float, 0.5)
    datasets = "score each trial by its mean over these data sets"
    _value(tune, "--datasets NAME", datasets, default=[], nargs="+")
    _value(tune, "--out FOLDER", "where the tuned configs go", default="runs/tune")

    for command in (evaluate, tune):
        command.add_argument("configs", nargs="+", metavar="CONFIG", help=_CONFIG)
        splits = (
            "give each seed a different data split or fold (default: only if the data set has "
            "several published splits)"
        )
        _value(command, "--splits", splits, action=BooleanOptionalAction)
        _add_workers(command, "this process alone")
        _add_backend(command, for_networks=True)


def _add_workers(command: ArgumentParser, default: str) -> None:
    either = command.add_mutually_exclusive_group()
    _value(either, "--jobs N", f"run the fits in N local processes (default: {default})", _count)
    cluster = "run the fits on the Dask cluster whose scheduler has this address"
    _value(either, "--cluster ADDRESS", cluster)


def _embed(commands: Any) -> None:
    embed = _method(
        commands,
        "embed",
        "Embed a graph's nodes by a variational Laplacian eigenmap.",
        "The coordinates are the Laplacian's lowest non-trivial eigenvectors, which a trained "
        "circuit holds in its amplitudes.",
    )
    _add_components(embed)
    _switch(embed, "--per-component", "give each connected component its own eigenvectors")
    _add_normalization(embed)
    _add_solver(embed)


def _cluster(commands: Any) -> None:
    cluster = _method(
        commands,
        "cluster",
        "Cluster a graph or points by quantum spectral clustering.",
        "Phase estimation selects the Laplacian's eigenvectors whose eigenvalues lie below a "
        "threshold. Each of them stands for one cluster.",
        f"{_GRAPH_FILE}; or a table of points",
    )
    either = cluster.add_mutually_exclusive_group()
    clusters = "the number of clusters (default: found from the gap in the eigenvalues)"
    _value(either, "-k --clusters K", clusters, _count)
    _value(either, "--threshold X", "find one cluster for each eigenvalue below X", float)
    _switch(cluster, "--points", "read FILE as points, and join each to its nearest neighbours")
    _add_neighbors(cluster)
    _add_normalization(cluster)
    _choice(cluster, "--evolution", _EVOLUTION, "hamiltonian", "walk")
    simulation = (
        "simulate in the Laplacian's whole eigenbasis (dense), in its low end (sparse), in "
        "whichever of those suits the graph's size (subspace), or on all the qubits (full)"
    )
    _choice(cluster, "--simulation", simulation, "subspace", "dense", "sparse", "full")
    by_size = "(default: chosen from the graph's size)"
    _value(cluster, "--phase-qubits T", f"the qubits that hold an eigenvalue {by_size}", _count)
    counting = f"the qubits that count the eigenvalues below the threshold {by_size}"
    _value(cluster, "--counting-qubits C", counting, _count)


def _spectrum(commands: Any) -> None:
    spectrum = _method(
        commands,
        "spectrum",
        "Find a graph's largest or smallest eigenvalues by a variational quantum eigensolver.",
        "The graph may be directed.",
    )
    either = spectrum.add_mutually_exclusive_group()
    _value(either, "-k K", "the number of eigenvalues (default: 6)", _count)
    _switch(either, "--all", "find all the eigenvalues")
    _choice(spectrum, "--which", "the end of the spectrum", "largest", "smallest")
    operators = "adjacency", "laplacian", "in-laplacian", "normalized-laplacian"
    matrix = "the graph's matrix; laplacian uses out-degrees, and in-laplacian in-degrees"
    _choice(spectrum, "--operator", matrix, *operators)
    _value(spectrum, "--vectors OUT.csv", "write the eigenvectors to this table")
    _add_solver(spectrum)


def _reduce(commands: Any) -> None:
    reduce = _method(
        commands,
        "reduce",
        "Reduce the dimension of points by quantum locally linear embedding (LLE).",
        "Each point stays the same weighted sum of its nearest neighbours.",
        "a table or array with one point in each row",
    )
    _add_components(reduce)
    _add_neighbors(reduce)
    methods = (
        "train a circuit for one coordinate after another (vqe), train one circuit for all of "
        "them (end-to-end), or use Grover search, HHL and quantum PCA, with no training (qlle)"
    )
    _choice(reduce, "--method", methods, "vqe", "end-to-end", "qlle")
    reg = "the regulariser of each point's linear system, as a fraction of its trace"
    _value(reduce, "--reg X", reg, float, 1e-3)
    clock = "for qlle, the qubits of each phase estimation (default: the fewest that suffice)"
    _value(reduce, "--clock-qubits T", clock, _count)
    _add_solver(reduce)


def _circuit(commands: Any) -> None:
    circuit = _method(
        commands,
        "circuit",
        "Build a block encoding of a graph's adjacency matrix, and count its qubits and gates.",
        "A block encoding is a circuit that applies the matrix, divided by a factor alpha, "
        "whenever its ancilla qubits are measured as zero.",
    )
    methods = (
        "the construction: a quantum walk, a sum of permutations, a sum of Pauli strings, or a "
        "search for a cheap one; auto takes the first that suits the matrix"
    )
    _choice(circuit, "--method", methods, "auto", "walk", "permutation", "pauli", "search")
    _switch(circuit, "--raw", "encode the adjacency A itself, and not D^-1/2 (A + I) D^-1/2")
    residual = "allow an error of this Frobenius norm, in return for a smaller circuit"
    _value(circuit, "--max-residual NORM", residual, float, 0.0)
    _switch(circuit, "--work-qubits", _WORK_QUBITS)
    _value(circuit, "--qasm OUT.qasm", "write the circuit as OpenQASM 3")
    _value(circuit, "--save OUT.npz", "save the encoding, for qgnn.operators.load_encoding")


def _cost(commands: Any) -> None:
    cost = _command(
        commands,
        "_cost:cost",
        "Count the qubits, gates and shots that a method would need on a quantum computer.",
        "For the seconds that a job would take on a particular device, run the job's own command "
        "with --backend and --dry-run.",
    )
    cost.add_argument("file", metavar="FILE", help="a graph, points, or a checkpoint (.ckpt)")
    method = f"the method to count, unless FILE is a checkpoint: {', '.join(_COSTED_METHODS)}"
    _value(cost, "--method NAME", method, choices=_COSTED_METHODS)
    size = (
        "the method's size: its output channels, components, eigenvalues, clusters, particles or "
        "layers"
    )
    _value(cost, "-k K", size, _count, 2)
    _add_neighbors(cost)
    _choice(cost, "--evolution", f"for cluster, {_EVOLUTION}", "walk", "hamiltonian")
    _value(cost, "--precision X", "count the shots for this standard error", float, 0.01)
    _value(cost, "--steps N", "the gradient steps of a variational method", _count, 100)
    work = f"{_WORK_QUBITS}; this is on unless you switch it off"
    _value(cost, "--work-qubits", work, default=True, action=BooleanOptionalAction)
    _value(cost, "--json OUT.json", "write the report to this file")
    config = "a config for a checkpoint that holds none, or one that names other data"
    _value(cost, "-c --config FILE", config, default=[], action="append")
    _value(cost, "--seed N", _SEED, _seed, 0)
    _add_reading(cost, graphs=True)


def _command(
    commands: Any, handler: str, summary: str, details: str = "", overrides: bool = False
) -> ArgumentParser:
    """Add the command that ``handler``, given as ``module:function``, carries out."""
    command = commands.add_parser(
        handler.partition(":")[2],
        help=summary,
        description=f"{summary} {details}",
        epilog=_OVERRIDES if overrides else None,
        allow_abbrev=False,
    )
    command.set_defaults(handler=handler, takes_overrides=overrides)
    return command


def _method(
    commands: Any, name: str, summary: str, details: str, file: str = _GRAPH_FILE
) -> ArgumentParser:
    """Add a command that applies one method to one file."""
    command = _command(commands, f"_methods:{name}", summary, details)
    command.add_argument("file", metavar="FILE", help=file)
    if name != "circuit":
        table = f"the table to write, as .csv, .tsv or .xlsx (default: FILE_{name}.csv)"
        _value(command, "-o --output OUT.csv", table)
        _switch(command, "--classical", "also compute the classical result, and compare the two")
        _add_backend(command)
    _value(command, "--plot OUT.png", "draw the result, as .png, .pdf or .svg")
    _value(command, "--seed N", _SEED, _seed, 0)
    _add_reading(command, graphs=name != "reduce")
    return command


def _add_components(command: ArgumentParser) -> None:
    _value(command, "-d --components D", "the dimension of the embedding", _count, 2)


def _add_neighbors(command: ArgumentParser) -> None:
    _value(command, "--neighbors K", "the number of nearest neighbours of each point", _count, 10)


def _add_normalization(command: ArgumentParser) -> None:
    laplacian = "the Laplacian: I - D^-1/2 A D^-1/2 (sym), or D - A (none)"
    _choice(command, "--normalization", laplacian, "sym", "none")


def _add_solver(command: ArgumentParser) -> None:
    _value(command, "--max-steps N", "the most steps that the optimiser may take", _count)
    tol = (
        "the largest residual |Mv - lambda v| that counts as converged, as a fraction of the "
        "spectrum's width"
    )
    _value(command, "--tol X", tol, float)
    optimizer = "the optimiser of the circuit's angles; natural is the quantum natural gradient"
    _choice(command, "--optimizer", optimizer, "auto", *_OPTIMIZERS)


def _add_reading(command: ArgumentParser, graphs: bool) -> None:
    group = command.add_argument_group(
        "reading the file",
        "The file's layout is detected, so you need these flags only to correct it or to change "
        "the data. A COLUMN is a name, or a number from 1.",
    )
    if graphs:
        _value(group, "--format NAME", f"one of {', '.join(FORMATS)}", choices=FORMATS)
        _value(group, "--directed", "whether edges have a direction", action=BooleanOptionalAction)
        _value(group, "--source COLUMN", "the node where each edge starts")
        _value(group, "--target COLUMN", "the node where each edge ends")
        _value(group, "--weight COLUMN", "the weight of each edge")
        _value(group, "--no-weight", "ignore any weights", dest="weight", **_STORE_FALSE)
        _choice(group, "--repeats", "how to merge a repeated edge's weights", "sum", "max", "min")
        _value(group, "--nodes TABLE", "a table of features or classes, with a row for each node")
        _choice(group, "--negative", "what to do with negative weights", "keep", "absolute", "drop")
        _switch(group, "--largest-component", "keep only the largest connected component")
        _value(group, "--split N", "which of the file's train/test splits to use, from 0", _seed)
    _value(group, "--select NAME", "which sheet, array or graph to read, if there are several")
    _switch(group, "--drop-missing", "leave out rows with missing values")
    _switch(group, "--standardize --standardise", "scale each feature to mean 0 and variance 1")
    _value(group, "--node-id COLUMN", "the id of each node or point")
    _value(group, "--label COLUMN", "the known classes, which colour the plot and score clusters")
    _value(group, "--no-label", "treat no column as classes", dest="label", **_STORE_FALSE)
    gaps = "a text that marks a missing value, such as n.d.; repeat the flag for several"
    _value(group, "--missing TEXT", gaps, action="append")
    _value(group, "--no-missing", "read NA and the like as classes", dest="missing", **_STORE_FALSE)
    tasks = "classification", "regression"
    _value(group, "--task", "whether the label column holds classes or numbers", choices=tasks)
    bounds = "what to do with a label that is only a bound, such as >10"
    _value(group, "--bounds", bounds, choices=("drop", "keep"))
    _value(group, "--label-separator TEXT", "the text between several labels in one cell")
    features = "the feature columns (default: all other numeric columns)"
    _value(group, "--features COLUMN", features, nargs="+")
    _value(group, "--header", "whether row 1 names the columns", action=BooleanOptionalAction)
    _value(group, "--delimiter CHARACTER", "the character between columns")
    _value(group, "--decimal MARK", "the decimal mark: a point or a comma", choices=(".", ","))
    _value(group, "--encoding NAME", "the text encoding, such as cp1251")
    _value(group, "--comments CHARACTERS", "the characters that start a comment line")


def _add_backend(command: ArgumentParser, for_networks: bool = False) -> None:
    group = command.add_argument_group(
        "backend", "The backend runs the circuits. By default they are simulated exactly."
    )
    names = (
        "a simulator (simulator, torchquantum, belief-propagation or aer), a noisy model of an IBM "
        "device (such as fake_torino), a device of your IBM account (such as ibm_least_busy), or "
        "your own class (such as mine.MyBackend)"
    )
    _value(group, "--backend NAME", names)
    shots = (
        "how often each circuit is measured, such as 1e5 (default: exact values on qgnn's "
        "simulators, and 1024 on aer and on devices)"
    )
    _value(group, "--shots N", shots, _shots)
    _value(group, "--noise RATES", _NOISE, _noise)
    if for_networks:
        per_node = "apply a convolution's adjacency classically, and run a small circuit per node"
        _switch(group, "--per-node", per_node)
        gradients = "how quantum layers get their gradients"
        _value(group, "--diff-method", gradients, choices=DIFF_METHODS)

    group = command.add_argument_group(
        "devices",
        "These flags need a --backend that is aer, a fake device or a real one. A provider that is "
        "not Qiskit's takes only the budgets, --dry-run and --journal.",
    )
    _switch(group, "--mitigate-readout", "calibrate the readout errors, and correct for them")
    _switch(group, "--zne", "reduce gate errors by zero-noise extrapolation")
    _value(group, "--budget N", "the most shots that the whole command may use", _shots)
    _value(group, "--budget-seconds S", "the most device time that the command may use", float)
    _switch(group, "--dry-run", "print the shots and time that the command needs, and send nothing")
    journal = "record all jobs in this file, and reuse the results of those already in it"
    _value(group, "--journal FILE", journal)
    _switch(group, "--twirling", "switch on Pauli twirling of the gates, on an IBM device")
    decoupling = "protect idle qubits with this pulse sequence, on an IBM device"
    _value(group, "--dynamical-decoupling", decoupling, choices=("XX", "XpXm", "XY4"))
    _switch(group, "--batch", "send independent jobs as one batch, on an IBM device")


def _value(
    parser: Any, usage: str, text: str, parse: Any = None, default: Any = None, **options: Any
) -> None:
    """Add a flag from its ``usage``, such as ``"-o --output FILE"``. The help shows its default."""
    flags = usage.split()
    if not flags[-1].startswith("-"):
        options["metavar"] = flags.pop()
    if parse:
        options["type"] = parse
    if type(default) in (str, int, float):
        text += " (default: %(default)s)"
    parser.add_argument(*flags, default=default, help=text, **options)


def _switch(parser: Any, flags: str, text: str) -> None:
    parser.add_argument(*flags.split(), action="store_true", help=text)


def _choice(parser: Any, flag: str, text: str, *choices: str) -> None:
    """Add a flag whose default is the first of its ``choices``."""
    _value(parser, flag, text, default=choices[0], choices=choices)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _shots(text: str) -> int:
    digits, _, exponent = text.lower().partition("e")
    if exponent.isdecimal() and len(exponent) < 3 and re.fullmatch(r"\d+(\.\d+)?", digits):
        text = str(round(float(text)))
    return _count(text)


def _noise(text: str) -> dict[str, float] | str:
    if re.fullmatch(r"(fake|ibm)_\w+", text):
        return text
    names, rates = _RATES, {}
    for part in text.split(","):
        name, _, rate = part.strip().rpartition("=")
        name = name or names[0]
        is_number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", rate)
        if name not in names or name in rates or not is_number or float(rate) > 1:
            raise ArgumentTypeError(
                f"{text!r} is neither a rate from 0 to 1 nor a list such as "
                "depolarizing=0.001,readout=0.01, nor a device such as fake_torino"
            )
        rates[name] = float(rate)
    return rates


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^32 - 1")
    return int(text)
