"""The object that a circuit on graphs applies its gates to."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qgnn.nn._graph.angles import WrittenGate, written_gate
from qgnn.sim._graph.topology import Topology

_OTHER_NAMES = {
    "hadamard": "h",
    **{f"pauli{letter}": letter for letter in "xyz"},
    **dict.fromkeys(("phaseshift", "u1"), "p"),
    **dict.fromkeys(("cphase", "cu1"), "cp"),
    "u": "u3",
}


def _without_angle(name: str, matrix: str) -> Any:
    def apply(self: "NodeQubits", *args: Any, **kwargs: Any) -> None:
        self._add(name, args, None, kwargs)

    apply.__doc__ = f"Apply {matrix}."
    return apply


def _with_angles(name: str, matrix: str) -> Any:
    def apply(self: "NodeQubits", *angles: Any, per: str | None = None, **kwargs: Any) -> None:
        self._add(
            name, (*angles, *([kwargs.pop("params")] if "params" in kwargs else [])), per, kwargs
        )

    apply.__doc__ = f"Apply {matrix}."
    return apply


class NodeQubits:
    """One qubit for each node, as a :class:`GraphCircuit` hands them to its circuit.

    A one-qubit gate acts on every node, and a two-qubit gate once on every undirected edge. An
    angle is a number, or a tensor whose first dimension has one entry, or one for each node, column
    of ``edge_index`` or graph. A second dimension runs several circuits. If the length leaves a
    doubt, say what it counts with ``per="node"``, ``"edge"`` or ``"graph"``.

    Attributes:
        edge_index: ``[2, num_edges]``, as the layer was given it.
        num_nodes, num_edges, num_graphs: As in PyG, where an edge counts in each direction.
    """

    h = _without_angle("hadamard", "the Hadamard gate")
    x = _without_angle("paulix", "X")
    y = _without_angle("pauliy", "Y")
    z = _without_angle("pauliz", "Z")
    s = _without_angle("s", "S")
    sdg = _without_angle("sdg", "the inverse of S")
    t = _without_angle("t", "T")
    tdg = _without_angle("tdg", "the inverse of T")
    sx = _without_angle("sx", "the square root of X")
    sxdg = _without_angle("sxdg", "the inverse square root of X")
    rx = _with_angles("rx", "exp(-iθX/2), given θ")
    ry = _with_angles("ry", "exp(-iθY/2), given θ")
    rz = _with_angles("rz", "exp(-iθZ/2), given θ")
    p = _with_angles("u1", "diag(1, exp(iθ)), given θ")
    u3 = _with_angles("u3", "Qiskit's U(θ, φ, λ), given those three angles")
    rot = _with_angles("rot", "RZ(φ), RY(θ) and RZ(ω) as one gate, given those three angles")
    rxx = _with_angles("rxx", "exp(-iθXX/2) on every edge, given θ")
    ryy = _with_angles("ryy", "exp(-iθYY/2) on every edge, given θ")
    rzz = _with_angles("rzz", "exp(-iθZZ/2) on every edge, given θ")
    cz = _without_angle("cz", "diag(1, 1, 1, -1) on every edge")
    cp = _with_angles("cu1", "diag(1, 1, 1, exp(iθ)) on every edge, given θ")

    def __init__(self, topology: Topology, edge_index: Tensor) -> None:
        self._topology, self._written = topology, list[WrittenGate]()
        self.edge_index, self.num_edges = edge_index, edge_index.shape[1]
        self.num_nodes, self.num_graphs = topology.n_nodes, topology.n_graphs

    @property
    def batch(self) -> Tensor:
        """Each node's graph."""
        return torch.tensor(self._topology.batch, device=self.edge_index.device)

    @property
    def degree(self) -> Tensor:
        """Each node's number of neighbours, which is the number of its gates in a layer."""
        return torch.tensor(self._topology.degrees, device=self.edge_index.device)

    def __getattr__(self, name: str) -> Any:
        if name in _OTHER_NAMES:
            return getattr(self, _OTHER_NAMES[name])
        raise AttributeError(
            f"A circuit on graphs has no {name!r}. An edge has no direction, so its gates are rzz, "
            "rxx, ryy, cz and cp. A node's are h, x, y, z, s, sdg, t, tdg, sx, sxdg, rx, ry, rz, "
            "p, u3 and rot. For any other circuit, use a CircuitLayer."
        )

    def _add(
        self, name: str, angles: Sequence[Any], per: str | None, others: dict[str, Any]
    ) -> None:
        if others:
            raise TypeError(
                f"A gate on a graph takes no {next(iter(others))!r}. It acts on every node or "
                "edge, so pass only its angles. An angle of 0 leaves a node or an edge out."
            )
        self._written.append(written_gate(name, angles, per, self._topology))
