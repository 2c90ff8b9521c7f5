"""The whole circuit of one layer, or of several that hand their state on unmeasured."""

from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from qgnn.circuits._amplitudes import pad_to, preparation_gates, prepare, qubits_for
from qgnn.circuits._program import Program, Stage
from qgnn.operators._encoding import EncodingCircuit
from qgnn.sim._circuit import Circuit


def layer_program(
    layers: Sequence[tuple[EncodingCircuit, Circuit]], x: Tensor | None, loading: bool = True
) -> Program:
    """Return the circuit for encodings and ansätze in turn.

    Without ``x`` it can only be counted, unless its ``loading`` is left to a backend.
    Each layer has ancillas of its own, so that all post-selection can wait until the end. A later
    layer acts on the first feature wires, which the one before it keeps.
    """
    n_ancillas = sum(encoding.num_ancillas for encoding, _ in layers)
    n_node, n_feature = qubits_for(layers[0][0].num_nodes), layers[0][1].n_wires
    n_wires = n_ancillas + n_node + n_feature
    inputs = range(n_ancillas, n_wires)
    nodes, features = inputs[:n_node], inputs[n_node:]
    if x is not None and (x.dim() != 2 or not x.any()):
        raise ValueError(
            f"x has shape {list(x.shape)}; a circuit takes one graph's features [N, C], not all "
            "of them zero."
        )

    def stages(x: Tensor | None = x) -> Iterator[Stage]:
        if x is not None:
            amplitudes = pad_to(x, 2**n_feature).numpy(force=True).ravel()
            yield "ENCODE x", prepare(amplitudes, inputs, n_wires)
        elif loading:
            yield "ENCODE x", Circuit(n_wires, tuple(preparation_gates(inputs)))
        first = 0
        for encoding, ansatz in layers:
            wires = [*range(first, first + encoding.num_ancillas), *nodes]
            yield from ((label, part.on(wires, n_wires)) for label, part in encoding._stages())
            yield "ANSATZ", ansatz.on(features, n_wires)
            first += encoding.num_ancillas

    registers = {"ancilla": n_ancillas, "node": n_node, "feature": n_feature}
    alpha = float(np.prod([encoding.alpha for encoding, _ in layers]))
    remedy = "Use resources() for the cost and state() for the result, or export a smaller graph"
    if x is not None:
        # Before the input's angles are worked out, which alone could be too much.
        Program(registers, lambda: stages(None), alpha, remedy).check_export_size()
    return Program(registers, stages, alpha, remedy)


def node_program(ansatz: Circuit, row: Tensor | None) -> Program:
    """Return the circuit of one node whose features were aggregated classically into ``row``."""
    wires = range(ansatz.n_wires)
    loading = Circuit(len(wires), tuple(preparation_gates(wires)))
    if row is not None:
        loading = prepare(row.numpy(force=True), wires, len(wires))
    stages = [("ENCODE Âx", loading), ("ANSATZ", ansatz)]
    return Program({"feature": len(wires)}, lambda: iter(stages))
