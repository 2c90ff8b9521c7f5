"""The commands that apply one method to one file."""

from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

from qgnn.cli._parser.flags import (
    SEED_HELP,
    add_backend,
    add_choice,
    add_command,
    add_flag,
    add_switch,
)
from qgnn.cli._parser.values import parse_count, parse_seed

FORMATS = (
    *("edges", "matrix", "gset", "adjlist", "arff", "dimacs", "gexf", "gml", "graph6", "graphml"),
    *("json", "linqs", "mat", "metis", "mtx", "npz", "pajek", "sif", "xlsx"),
)
_OPTIMIZERS = ("natural", "newton", "lbfgs", "adam", "adagrad", "spsa", "cobyla", "nelder-mead")
_COSTED_METHODS = (
    *("encoding", "convolution", "eigenmap", "spectrum", "cluster", "vqlle", "qlle", "walk"),
    "equivariant",
)
_STORE_FALSE: dict[str, Any] = {"action": "store_const", "const": False}
_GRAPH_FILE = "a graph: an edge list, an adjacency matrix, or any format that --format lists"
_WORK_QUBITS = "use extra qubits as scratch space, which saves most of the gates"
_EVOLUTION = (
    "the unitary whose phases are estimated: the exponential of the Laplacian (hamiltonian), or "
    "the graph's quantum walk, which consists of elementary gates"
)


def add_method_commands(commands: Any) -> None:
    for add in (_embed, _cluster, _spectrum, _reduce, _circuit, _cost):
        add(commands)


def _embed(commands: Any) -> None:
    embed = _method(
        commands,
        "embed",
        "Embed a graph's nodes by a variational Laplacian eigenmap.",
        "The coordinates are the Laplacian's lowest non-trivial eigenvectors, which a trained "
        "circuit holds in its amplitudes.",
    )
    _add_components(embed)
    add_switch(embed, "--per-component", "give each connected component its own eigenvectors")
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
    add_flag(either, "-k --clusters K", clusters, parse_count)
    add_flag(either, "--threshold X", "find one cluster for each eigenvalue below X", float)
    add_switch(cluster, "--points", "read FILE as points, and join each to its nearest neighbours")
    _add_neighbors(cluster)
    _add_normalization(cluster)
    add_choice(cluster, "--evolution", _EVOLUTION, "hamiltonian", "walk")
    simulation = (
        "simulate in the Laplacian's whole eigenbasis (dense), in its low end (sparse), in "
        "whichever of those suits the graph's size (subspace), or on all the qubits (full)"
    )
    add_choice(cluster, "--simulation", simulation, "subspace", "dense", "sparse", "full")
    by_size = "(default: chosen from the graph's size)"
    add_flag(
        cluster, "--phase-qubits T", f"the qubits that hold an eigenvalue {by_size}", parse_count
    )
    counting = f"the qubits that count the eigenvalues below the threshold {by_size}"
    add_flag(cluster, "--counting-qubits C", counting, parse_count)


def _spectrum(commands: Any) -> None:
    spectrum = _method(
        commands,
        "spectrum",
        "Find a graph's largest or smallest eigenvalues by a variational quantum eigensolver.",
        "The graph may be directed.",
    )
    either = spectrum.add_mutually_exclusive_group()
    add_flag(either, "-k K", "the number of eigenvalues (default: 6)", parse_count)
    add_switch(either, "--all", "find all the eigenvalues")
    add_choice(spectrum, "--which", "the end of the spectrum", "largest", "smallest")
    operators = "adjacency", "laplacian", "in-laplacian", "normalized-laplacian"
    matrix = "the graph's matrix; laplacian uses out-degrees, and in-laplacian in-degrees"
    add_choice(spectrum, "--operator", matrix, *operators)
    add_flag(spectrum, "--vectors OUT.csv", "write the eigenvectors to this table")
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
    add_choice(reduce, "--method", methods, "vqe", "end-to-end", "qlle")
    reg = "the regulariser of each point's linear system, as a fraction of its trace"
    add_flag(reduce, "--reg X", reg, float, 1e-3)
    clock = "for qlle, the qubits of each phase estimation (default: the fewest that suffice)"
    add_flag(reduce, "--clock-qubits T", clock, parse_count)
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
    add_choice(circuit, "--method", methods, "auto", "walk", "permutation", "pauli", "search")
    add_switch(circuit, "--raw", "encode the adjacency A itself, and not D^-1/2 (A + I) D^-1/2")
    residual = "allow an error of this Frobenius norm, in return for a smaller circuit"
    add_flag(circuit, "--max-residual NORM", residual, float, 0.0)
    add_switch(circuit, "--work-qubits", _WORK_QUBITS)
    add_flag(circuit, "--qasm OUT.qasm", "write the circuit as OpenQASM 3")
    add_flag(circuit, "--save OUT.npz", "save the encoding, for qgnn.operators.load_encoding")


def _cost(commands: Any) -> None:
    cost = add_command(
        commands,
        "_cost:cost",
        "Count the qubits, gates and shots that a method would need on a quantum computer.",
        "For the seconds that a job would take on a particular device, run the job's own command "
        "with --backend and --dry-run.",
    )
    cost.add_argument("file", metavar="FILE", help="a graph, points, or a checkpoint (.ckpt)")
    method = f"the method to count, unless FILE is a checkpoint: {', '.join(_COSTED_METHODS)}"
    add_flag(cost, "--method NAME", method, choices=_COSTED_METHODS)
    size = (
        "the method's size: its output channels, components, eigenvalues, clusters, particles or "
        "layers"
    )
    add_flag(cost, "-k K", size, parse_count, 2)
    _add_neighbors(cost)
    add_choice(cost, "--evolution", f"for cluster, {_EVOLUTION}", "walk", "hamiltonian")
    add_flag(cost, "--precision X", "count the shots for this standard error", float, 0.01)
    add_flag(cost, "--steps N", "the gradient steps of a variational method", parse_count, 100)
    work = f"{_WORK_QUBITS}; this is on unless you switch it off"
    add_flag(cost, "--work-qubits", work, default=True, action=BooleanOptionalAction)
    add_flag(cost, "--json OUT.json", "write the report to this file")
    config = "a config for a checkpoint that holds none, or one that names other data"
    add_flag(cost, "-c --config FILE", config, default=[], action="append")
    add_flag(cost, "--seed N", SEED_HELP, parse_seed, 0)
    _add_reading(cost, graphs=True)


def _method(
    commands: Any, name: str, summary: str, details: str, file: str = _GRAPH_FILE
) -> ArgumentParser:
    """Add a command that applies one method to one file."""
    command = add_command(commands, f"_methods:{name}", summary, details)
    command.add_argument("file", metavar="FILE", help=file)
    if name != "circuit":
        table = f"the table to write, as .csv, .tsv or .xlsx (default: FILE_{name}.csv)"
        add_flag(command, "-o --output OUT.csv", table)
        add_switch(command, "--classical", "also compute the classical result, and compare the two")
        add_backend(command)
    add_flag(command, "--plot OUT.png", "draw the result, as .png, .pdf or .svg")
    add_flag(command, "--seed N", SEED_HELP, parse_seed, 0)
    _add_reading(command, graphs=name != "reduce")
    return command


def _add_components(command: ArgumentParser) -> None:
    add_flag(command, "-d --components D", "the dimension of the embedding", parse_count, 2)


def _add_neighbors(command: ArgumentParser) -> None:
    add_flag(
        command, "--neighbors K", "the number of nearest neighbours of each point", parse_count, 10
    )


def _add_normalization(command: ArgumentParser) -> None:
    laplacian = "the Laplacian: I - D^-1/2 A D^-1/2 (sym), or D - A (none)"
    add_choice(command, "--normalization", laplacian, "sym", "none")


def _add_solver(command: ArgumentParser) -> None:
    add_flag(command, "--max-steps N", "the most steps that the optimiser may take", parse_count)
    tol = (
        "the largest residual |Mv - lambda v| that counts as converged, as a fraction of the "
        "spectrum's width"
    )
    add_flag(command, "--tol X", tol, float)
    optimizer = "the optimiser of the circuit's angles; natural is the quantum natural gradient"
    add_choice(command, "--optimizer", optimizer, "auto", *_OPTIMIZERS)


def _add_reading(command: ArgumentParser, graphs: bool) -> None:
    group = command.add_argument_group(
        "reading the file",
        "The file's layout is detected, so you need these flags only to correct it or to change "
        "the data. A COLUMN is a name, or a number from 1.",
    )
    if graphs:
        add_flag(group, "--format NAME", f"one of {', '.join(FORMATS)}", choices=FORMATS)
        add_flag(
            group, "--directed", "whether edges have a direction", action=BooleanOptionalAction
        )
        add_flag(group, "--source COLUMN", "the node where each edge starts")
        add_flag(group, "--target COLUMN", "the node where each edge ends")
        add_flag(group, "--weight COLUMN", "the weight of each edge")
        add_flag(group, "--no-weight", "ignore any weights", dest="weight", **_STORE_FALSE)
        add_choice(
            group, "--repeats", "how to merge a repeated edge's weights", "sum", "max", "min"
        )
        add_flag(group, "--nodes TABLE", "a table of features or classes, with a row for each node")
        add_choice(
            group, "--negative", "what to do with negative weights", "keep", "absolute", "drop"
        )
        add_switch(group, "--largest-component", "keep only the largest connected component")
        add_flag(
            group, "--split N", "which of the file's train/test splits to use, from 0", parse_seed
        )
    add_flag(group, "--select NAME", "which sheet, array or graph to read, if there are several")
    add_switch(group, "--drop-missing", "leave out rows with missing values")
    add_switch(group, "--standardize --standardise", "scale each feature to mean 0 and variance 1")
    add_flag(group, "--node-id COLUMN", "the id of each node or point")
    add_flag(group, "--label COLUMN", "the known classes, which colour the plot and score clusters")
    add_flag(group, "--no-label", "treat no column as classes", dest="label", **_STORE_FALSE)
    gaps = "a text that marks a missing value, such as n.d.; repeat the flag for several"
    add_flag(group, "--missing TEXT", gaps, action="append")
    add_flag(
        group, "--no-missing", "read NA and the like as classes", dest="missing", **_STORE_FALSE
    )
    tasks = "classification", "regression"
    add_flag(group, "--task", "whether the label column holds classes or numbers", choices=tasks)
    bounds = "what to do with a label that is only a bound, such as >10"
    add_flag(group, "--bounds", bounds, choices=("drop", "keep"))
    add_flag(group, "--label-separator TEXT", "the text between several labels in one cell")
    features = "the feature columns (default: all other numeric columns)"
    add_flag(group, "--features COLUMN", features, nargs="+")
    add_flag(group, "--header", "whether row 1 names the columns", action=BooleanOptionalAction)
    add_flag(group, "--delimiter CHARACTER", "the character between columns")
    add_flag(group, "--decimal MARK", "the decimal mark: a point or a comma", choices=(".", ","))
    add_flag(group, "--encoding NAME", "the text encoding, such as cp1251")
    add_flag(group, "--comments CHARACTERS", "the characters that start a comment line")
