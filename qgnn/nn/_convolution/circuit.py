"""The whole circuit of one layer, or of several layers with no measurement between them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from qgnn._support.messages import Message
from qgnn.circuits._amplitudes import pad_to, preparation_gates, qubits_for
from qgnn.circuits._program import ENCODING, Program, Stage
from qgnn.circuits._sparse_states import prepare_sparse
from qgnn.nn._convolution.outcomes import Outcomes
from qgnn.operators._encoding import EncodingCircuit
from qgnn.sim._description.circuit import Circuit

_REMEDY = Message(
    "Use resources() for the cost and state() for the result, or pass `work_qubits=True`, or use a "
    "smaller graph"
)


class Layer(NamedTuple):
    encoding: EncodingCircuit
    ansatz: Circuit
    outcomes: Outcomes


def layer_program(layers: Sequence[Layer], work: bool = False) -> Program:
    """Return the circuit that applies each layer's block encoding and then its ansatz.

    The circuit starts from amplitude-encoded features. Each layer has separate ancillas, so that
    all post-selection can wait until the end. A later layer acts on the first feature wires, which
    are those that the previous layer keeps.
    """
    n_ancillas = sum(layer.encoding.num_ancillas for layer in layers)
    n_node, n_feature = qubits_for(layers[0].encoding.num_nodes), layers[0].ansatz.n_wires
    n_wires = n_ancillas + n_node + n_feature
    nodes, features = range(n_ancillas, n_wires - n_feature), range(n_wires - n_feature, n_wires)

    def stages() -> Iterator[Stage]:
        first = 0
        for encoding, ansatz, _ in layers:
            wires = [*range(first, first + encoding.num_ancillas), *nodes]
            wires += features[ansatz.n_wires - encoding.num_selectors : ansatz.n_wires]
            yield from ((label, part.on(wires, n_wires)) for label, part in encoding._stages(work))
            yield "ANSATZ", ansatz.on(features, n_wires)
            first += encoding.num_ancillas

    registers = {"ancilla": n_ancillas, "node": n_node, "feature": n_feature}
    alpha = float(np.prod([layer.encoding.alpha for layer in layers]))
    return Program(registers, stages, alpha, _REMEDY, work=work)


def selected_wires(program: Program, last: Outcomes) -> list[int]:
    """Return the wires that post-selection requires to be zero."""
    unread = program.wires("feature")[last.kept if last.postselect else last.n_wires :]
    return [*program.wires("ancilla"), *unread]


def node_program(ansatz: Circuit, work: bool = False) -> Program:
    """Return the circuit of one node, whose features were aggregated classically."""
    return Program({"feature": ansatz.n_wires}, lambda: iter([("ANSATZ", ansatz)]), work=work)


def with_encoding(program: Program, x: Tensor | None, n_feature: int) -> Program:
    """Put the amplitude encoding of ``x`` before ``program``. None stands for any dense features.

    The encoding acts on the node register and the last ``n_feature`` wires.
    """
    n_wires, nodes = program.n_wires, program.wires("node") if "node" in program.registers else ()
    wires = [*nodes, *range(n_wires - n_feature, n_wires)]
    dense = Circuit(n_wires, tuple(preparation_gates(wires)))
    if x is None:
        return program.after(ENCODING, lambda: dense)
    if x.dim() != 2 or not (x.any() or len(wires) == n_feature):
        raise ValueError(
            f"x, of shape {list(x.shape)}, cannot be amplitude-encoded. Pass one graph's features "
            "[N, C], not all of them zero."
        )

    def encode_features() -> Circuit:
        amplitudes = pad_to(x, 2**n_feature).numpy(force=True).ravel()
        return prepare_sparse(amplitudes, wires, n_wires, program.work)

    # Without work qubits the gates do not depend on x. The outline then leaves out x's angles,
    # which alone could be too costly to compute.
    plain = not (program.work or x.is_complex())
    return program.after(ENCODING, encode_features, (lambda: dense) if plain else None)
