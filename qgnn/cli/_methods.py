"""The commands embed, cluster, spectrum, reduce and circuit."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from torch_geometric.data import Data
from torch_geometric.utils import from_scipy_sparse_matrix

from qgnn import baselines
from qgnn._support.files import replacing
from qgnn._support.points import neighbor_graph
from qgnn.baselines._subspaces import subspace_overlap
from qgnn.cli._advice import with_flags
from qgnn.cli._backends import given_backend, how_computed
from qgnn.cli._inputs import (
    classes_of,
    given_graph,
    given_points,
    largest_component,
    shown_names,
    symmetric_matrix,
)
from qgnn.cli._layout import layout
from qgnn.cli._output import label_column, numbered_columns, print_table, write_table
from qgnn.cli._parser.flags import BACKEND_FLAGS
from qgnn.cli._spending import show_quote
from qgnn.data._read.ends import LooksLikePointsError
from qgnn.nn import QLLE, QSC, VQLLE, GraphVQE, VariationalEigenmap
from qgnn.nn._eigen.graph_vqe import OPERATORS
from qgnn.operators import block_encode, normalized_adjacency
from qgnn.operators._graphs import adjacency_matrix
from qgnn.plots import _plot_spectra, _save, plot_embeddings


def embed(args: Namespace) -> None:
    graph = given_graph(args)
    matrix, normalization = symmetric_matrix(graph), _normalization(args)
    problem = matrix, args.components, normalization
    module = VariationalEigenmap(
        *problem, seed=args.seed, backend=given_backend(args), per_component=args.per_component
    ).double()
    vectors, values, errors, residuals = _quoted(
        module,
        lambda: (
            _fitted(module, args)(),
            module.eigenvalues,
            module.eigenvalue_errors,
            module.residuals,
        ),
    )
    panels = {"quantum": vectors.numpy(force=True)}
    if args.per_component:
        print(
            f"{len(values):,} component(s), found classically. The eigenvalues are the largest's."
        )
        values, errors = values[0], errors[0]
    print(f"Eigenvalues {_listed(values, errors)}; largest residual {residuals.max():.1e}")
    print(how_computed(module))
    if args.classical:
        panels["classical"] = baselines.laplacian_eigenmap(
            *problem, per_component=args.per_component
        )
    _write_embeddings(args, graph, panels, matrix)


def reduce(args: Namespace) -> None:
    points = given_points(args)
    sizes = args.components, args.neighbors
    options = {"reg": args.reg, "seed": args.seed, "backend": given_backend(args)}
    if args.method == "qlle":
        method = QLLE(*sizes, clock_qubits=args.clock_qubits, **options)
        result = _quoted(method, lambda: method.run(points.x))
        panels = {"quantum": result.embedding.numpy()}
        print(f"Reconstruction error {result.reconstruction_error:.3g}")
        print(with_flags(result.summary, BACKEND_FLAGS))
    else:
        module = VQLLE(points.x, *sizes, args.method, **options)
        vectors, error = _quoted(
            module, lambda: (_fitted(module, args)(), module.reconstruction_error)
        )
        panels = {"quantum": vectors.numpy(force=True)}
        print(f"Reconstruction error {error:.3g}")
        print(f"{how_computed(module)} Neighbours are found classically.")
    if args.classical:
        classical = baselines.locally_linear_embedding(points.x, *sizes, args.reg)
        panels["classical"] = classical * np.where(
            (classical * panels["quantum"]).sum(0) < 0, -1, 1
        )
    _write_embeddings(args, points, panels)


def cluster(args: Namespace) -> None:
    try:
        data = given_points(args) if args.points else given_graph(args)
    except LooksLikePointsError:
        data = given_points(args)
    is_graph = "edge_index" in data
    if not is_graph:
        joined = neighbor_graph(data.x.numpy(), args.neighbors)
        data.edge_index = from_scipy_sparse_matrix(joined)[0]
        data = largest_component(data) if args.largest_component else data
    matrix = symmetric_matrix(data)
    module = QSC(
        args.clusters,
        args.threshold,
        normalization=_normalization(args),
        evolution=args.evolution,
        simulation=args.simulation,
        phase_qubits=args.phase_qubits,
        counting_qubits=args.counting_qubits,
        seed=args.seed,
        backend=given_backend(args),
    )
    result = _quoted(module, lambda: module.run(matrix))
    print(
        f"{result.n_clusters} clusters, one for each eigenvalue below {result.threshold:.4g}; "
        f"objective {result.objective:.3f}, success probability {result.success_probability:.3f}, "
        f"{result.qubits} qubits\n{with_flags(result.summary, BACKEND_FLAGS)}"
    )
    labels = {"quantum": result.labels.numpy()}
    if args.classical:
        found = baselines.spectral_clustering(matrix, result.n_clusters, args.seed)
        labels["classical"] = _numbered_like(labels["quantum"], found)
        agreement = adjusted_rand_score(*labels.values())
        print(f"Adjusted Rand index between the quantum and classical clusters: {agreement:.3f}")
    if "class_names" in data:
        known = data.y.numpy() >= 0
        scores = (
            f"{name} {adjusted_rand_score(data.y[known], clusters[known]):.3f}"
            for name, clusters in labels.items()
        )
        print(f"Adjusted Rand index against the file's classes: {', '.join(scores)}")

    def figure() -> Figure:
        places = layout(matrix, args.seed) if is_graph else data.x.numpy()
        axes = ("layout x", "layout y") if is_graph else data.get("feature_names")
        panels = dict.fromkeys(labels, places)
        return plot_embeddings(panels, labels, shown_names(data), matrix, axis_labels=axes)

    columns = {_prefix(name) + "cluster": clusters.tolist() for name, clusters in labels.items()}
    _finish(args, {"node": data.node_names, **columns, **label_column(data)}, figure)


def _numbered_like(reference: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Renumber the clusters in ``labels`` to agree with ``reference`` on the most nodes."""
    counts = np.zeros((1 + max(reference.max(), labels.max()),) * 2)
    np.add.at(counts, (labels, reference), 1)
    return linear_sum_assignment(counts, maximize=True)[1][labels]


def spectrum(args: Namespace) -> None:
    graph = given_graph(args)
    matrix = OPERATORS[args.operator](graph)
    k = graph.num_nodes if args.all else args.k or min(6, graph.num_nodes)
    module = GraphVQE(matrix, k, args.which, seed=args.seed, backend=given_backend(args))
    eigenvalues, errors, residuals, vectors = _quoted(
        module.double(),
        lambda: (
            _fitted(module, args).eigenvalues,
            module.eigenvalue_errors,
            module.residuals,
            module().numpy(force=True) if args.vectors else None,
        ),
    )
    spectra = {"quantum": eigenvalues.numpy()}
    listed = _listed(spectra["quantum"], errors)
    print(f"The {k} {args.which} eigenvalue(s) of the {args.operator}: {listed}")
    print(how_computed(module))
    if args.classical:
        spectra["classical"] = baselines.spectrum(matrix, k, args.which)[0].astype(
            spectra["quantum"].dtype
        )
        print(f"Largest difference from SciPy's: {abs(np.subtract(*spectra.values())).max():.1e}")
    columns: dict[str, Any] = {"index": range(1, k + 1)}
    for name, values in spectra.items():
        columns[f"{_prefix(name)}eigenvalue"] = values.real.tolist()
        if not module.hermitian:
            columns[f"{_prefix(name)}eigenvalue_imag"] = values.imag.tolist()
    if module.backend.shots:
        columns["standard_error"] = errors.tolist()
    _finish(args, columns | {"residual": residuals.tolist()}, lambda: _plot_spectra(spectra))
    if args.vectors:
        entries = numbered_columns("vector_", vectors) | label_column(graph)
        write_table(args.vectors, {"node": graph.node_names, **entries})
        print(f"Wrote {args.vectors}")


def circuit(args: Namespace) -> None:
    graph = given_graph(args)
    matrix = symmetric_matrix(graph) if args.method == "walk" else adjacency_matrix(graph)
    options = {"seed": args.seed} if args.method == "search" else {}
    encoded = matrix if args.raw else normalized_adjacency(matrix)
    encoding = block_encode(encoded, args.method, max_residual=args.max_residual, **options)
    figures = {
        "terms": encoding.num_terms,
        **asdict(encoding.resources(work_qubits=args.work_qubits)),
        "residual": encoding.residual,
        "mean success probability": encoding.success_probability(),
    }
    rows = [
        (k.replace("_q", "-q").replace("_", " "), f"{v:,}" if isinstance(v, int) else f"{v:.4g}")
        for k, v in figures.items()
    ]
    print_table(("method", encoding.method), rows)
    if args.qasm:
        text = encoding.to_qasm(work_qubits=args.work_qubits)
        with replacing(args.qasm) as scratch:
            scratch.write_text(text, "utf-8")
    if args.save:
        encoding.save(args.save)
    if args.plot:
        _save(encoding.draw(), args.plot)
    for path in filter(None, (args.qasm, args.save, args.plot)):
        print(f"Wrote {path}")


def _write_embeddings(
    args: Namespace, data: Data, panels: dict[str, np.ndarray], matrix: sp.csr_array | None = None
) -> None:
    if args.classical:
        print(f"Overlap with the classical subspace: {subspace_overlap(*panels.values()):.6f}")
    columns = {"node": data.node_names}
    for name, values in panels.items():
        columns |= numbered_columns(f"{_prefix(name)}dim_", values)
    _finish(
        args,
        columns | label_column(data),
        lambda: plot_embeddings(panels, classes_of(data), shown_names(data), matrix),
    )


def _finish(args: Namespace, columns: dict[str, Any], figure: Callable[[], Figure]) -> None:
    write_table(args.output, columns)
    print(f"Wrote {args.output}")
    if args.plot:
        _save(figure(), args.plot)
        print(f"Wrote {args.plot}")


def _quoted(module: Any, work: Callable[[], Any]) -> Any:
    """Show a device's quote for ``work``, then do the work and return its result."""
    show_quote([module.backend], work)
    return work()


def _fitted(module: Any, args: Namespace) -> Any:
    return module.fit(args.max_steps, optimizer=args.optimizer, tol=args.tol)


def _normalization(args: Namespace) -> str | None:
    return None if args.normalization == "none" else args.normalization


def _prefix(name: str) -> str:
    return "" if name == "quantum" else f"{name}_"


def _listed(values: Any, errors: Any) -> str:
    pairs = zip(values.tolist(), errors.tolist(), strict=True)
    shown = [f"{value:.4g} ± {error:.2g}" if error else f"{value:.6g}" for value, error in pairs]
    return ", ".join(shown if len(shown) <= 10 else [*shown[:5], "...", *shown[-4:]])
