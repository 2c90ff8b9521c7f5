"""The object that a circuit on graphs applies its gates to."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qgnn.nn._graph.angles import Written, written_gate
from qgnn.nn._graph.evolution import written_evolution, written_flip
from qgnn.sim._description.gate_set import BY_QISKIT_NAME, BY_TORCHQUANTUM_NAME
from qgnn.sim._description.graph.topology import Topology


def _without_angle(name: str, doc: str) -> Any:
    def apply(self: "NodeQubits", *args: Any, **kwargs: Any) -> None:
        self._add(name, args, None, kwargs)

    apply.__doc__ = doc
    return apply


def _with_angles(name: str, doc: str) -> Any:
    def apply(self: "NodeQubits", *angles: Any, per: str | None = None, **kwargs: Any) -> None:
        if "params" in kwargs:
            angles = (*angles, kwargs.pop("params"))
        self._add(name, angles, per, kwargs)

    apply.__doc__ = doc
    return apply


class NodeQubits:
    """The qubits of a graph, to which the circuit of a :class:`GraphCircuit` applies its gates.

    The layer creates this object, with one qubit for each node, and passes it to your circuit as
    ``q``. Gates take no wires. A one-qubit gate acts on every node, and a two-qubit gate acts once
    on every undirected edge. Edges have no direction, so there is no CNOT.

    The shape of an angle says where it applies:

    - A number, or a tensor of length 1, is shared by all nodes or edges.
    - A tensor ``[num_nodes]`` gives each node an angle, as in angle encoding of node features.
    - A tensor ``[num_edges]`` gives a two-qubit gate an angle for each column of ``edge_index``. An
      edge that is listed more than once takes the mean of its angles.
    - A tensor ``[num_graphs]`` gives each graph of a batch an angle.
    - A second dimension, as in ``[1, C]`` or ``[num_nodes, C]``, runs C circuits at once.

    An angle of 0 leaves a node or an edge unchanged. If the number of graphs equals the number of
    nodes or edges, a length is ambiguous. Then pass ``per="node"``, ``per="edge"`` or
    ``per="graph"`` to the gate.

    Attributes:
        edge_index: The edges ``[2, num_edges]``, as they were passed to the layer.
        num_nodes: The number of nodes in all graphs of the batch.
        num_edges: The number of columns of ``edge_index``. As in PyG, each direction counts.
        num_graphs: The number of graphs in the batch.

    >>> from qgnn.nn import GraphCircuit
    >>> def circuit(q, x):
    ...     q.ry(x)  # one angle for each node
    ...     q.rzz(0.5)  # one angle for all edges
    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> GraphCircuit(circuit, "Z")(torch.tensor([0.0, 1.0, torch.pi]), edge_index=path)
    tensor([ 1.0000,  0.5403, -1.0000])
    """

    h = _without_angle("h", "Apply the Hadamard gate to every node.")
    y = _without_angle("y", "Apply the Pauli Y gate to every node.")
    z = _without_angle("z", "Apply the Pauli Z gate to every node.")
    s = _without_angle("s", "Apply S = diag(1, i) to every node.")
    sdg = _without_angle("sdg", "Apply the inverse of S to every node.")
    t = _without_angle("t", "Apply T = diag(1, exp(iπ/4)) to every node.")
    tdg = _without_angle("tdg", "Apply the inverse of T to every node.")
    sx = _without_angle("sx", "Apply the square root of X to every node.")
    sxdg = _without_angle("sxdg", "Apply the inverse square root of X to every node.")
    rx = _with_angles("rx", "``rx(θ)`` applies the rotation exp(-iθX/2) to every node.")
    ry = _with_angles("ry", "``ry(θ)`` applies the rotation exp(-iθY/2) to every node.")
    rz = _with_angles("rz", "``rz(θ)`` applies the rotation exp(-iθZ/2) to every node.")
    p = _with_angles("p", "``p(θ)`` applies the phase gate diag(1, exp(iθ)) to every node.")
    u3 = _with_angles("u3", "``u3(θ, φ, λ)`` applies Qiskit's gate U(θ, φ, λ) to every node.")
    rot = _with_angles("rot", "``rot(φ, θ, ω)`` applies the gate RZ(ω)·RY(θ)·RZ(φ) to every node.")
    rxx = _with_angles("rxx", "``rxx(θ)`` applies exp(-iθXX/2) to every edge.")
    ryy = _with_angles("ryy", "``ryy(θ)`` applies exp(-iθYY/2) to every edge.")
    rzz = _with_angles("rzz", "``rzz(θ)`` applies exp(-iθZZ/2) to every edge.")
    cz = _without_angle("cz", "Apply the controlled Z gate diag(1, 1, 1, -1) to every edge.")
    cp = _with_angles("cp", "``cp(θ)`` applies diag(1, 1, 1, exp(iθ)) to every edge.")

    def __init__(self, topology: Topology, edge_index: Tensor) -> None:
        self._topology, self._written = topology, list[Written]()
        self.edge_index, self.num_edges = edge_index, edge_index.shape[1]
        self.num_nodes, self.num_graphs = topology.n_nodes, topology.n_graphs

    @property
    def batch(self) -> Tensor:
        """The graph number of each node, ``[num_nodes]``."""
        return torch.tensor(self._topology.batch, device=self.edge_index.device)

    @property
    def degree(self) -> Tensor:
        """The number of neighbours of each node, ``[num_nodes]``, not counting self-loops."""
        return torch.tensor(self._topology.degrees, device=self.edge_index.device)

    def x(self, mask: Any = ..., *args: Any, **kwargs: Any) -> None:
        """Apply the Pauli X gate to every node, or to the nodes of a mask.

        Args:
            mask: Booleans ``[num_nodes]``, or ``[num_nodes, C]`` for C circuits. At the start of a
                circuit, it puts a particle on each of those nodes.
        """
        if mask is ... or args or kwargs:
            self._add("x", args if mask is ... else (mask, *args), None, kwargs)
        else:
            self._written.append(written_flip(mask, self._topology))

    def evolve(
        self,
        time: Any,
        x: Any = 0,
        z: Any = 0,
        zz: Any = 0,
        xy: Any = 0,
        *,
        per: str | None = None,
        **others: Any,
    ) -> None:
        """Apply exp(-i·time·H), for a Hamiltonian with terms on the nodes and edges::

            H = Σ_nodes (x·X + z·Z) + Σ_edges (zz·ZZ + xy·(XX + YY)/2)

        The exact simulator computes the true evolution. Where gates are needed, as on a device, it
        becomes a Trotter product formula with the layer's ``precision`` or ``trotter_steps``.

        Args:
            time: One time, or one for each graph. A second dimension counts circuits.
            x: The transverse field, shaped as the angle of a gate on nodes.
            z: The longitudinal field, shaped likewise.
            zz: The Ising coupling, shaped as the angle of a gate on edges.
            xy: The rate at which a particle hops along an edge, shaped likewise. Without ``x``, the
                evolution keeps the number of ones.
            per: What a coefficient's length counts if that is ambiguous. It is ``"graph"``, or else
                either of ``"node"`` and ``"edge"``.
            **others: Any other term raises an error.

        >>> from qgnn.nn import GraphCircuit
        >>> def walk(q, start):
        ...     q.x(start)
        ...     q.evolve(torch.pi / 2**0.5, xy=1)  # the particle crosses the path
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> GraphCircuit(walk)(torch.tensor([True, False, False]), edge_index=path)
        tensor([ 1.,  1., -1.])
        """
        if others:
            raise TypeError(
                f"evolve has no term {next(iter(others))!r}. Its terms are x and z on nodes, and "
                "zz and xy on edges. For a drive along cos φ·X + sin φ·Y, apply rz(-φ) before the "
                "evolution and rz(φ) after it."
            )
        coefficients = {"x": x, "z": z, "zz": zz, "xy": xy}
        self._written.append(written_evolution(time, coefficients, per, self._topology))

    def __getattr__(self, name: str) -> Any:
        record = BY_TORCHQUANTUM_NAME.get(name) or BY_QISKIT_NAME.get(name)
        if record and hasattr(NodeQubits, record.name):
            return getattr(self, record.name)
        raise AttributeError(
            f"A circuit on graphs has no {name!r}. An edge has no direction, so its gates are rzz, "
            "rxx, ryy, cz and cp. The gates on nodes are h, x, y, z, s, sdg, t, tdg, sx, sxdg, rx, "
            "ry, rz, p, u3 and rot. evolve applies a Hamiltonian, which may have XY terms. For any "
            "other circuit, use a CircuitLayer."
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
