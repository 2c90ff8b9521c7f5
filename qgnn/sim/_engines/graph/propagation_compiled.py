"""Run belief propagation in the compiled loops, whose groups of sites the threads share.

The steps are one round for each layer, and then the measurements. The backward pass takes their
adjoints in the opposite order. No step sums over groups, so the threads change no rounding.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import has_tangent, needs_plain_backward, plain_gradients
from qgnn._support.lanes import BYTES, chunks_of, lane_count, vectors
from qgnn._support.memory import memory_limit
from qgnn._support.threads import in_parallel
from qgnn.sim._engines.graph import message_loops as loops
from qgnn.sim._engines.graph.layers import Layers
from qgnn.sim._engines.graph.message_loops import Beliefs, Room, Tables
from qgnn.sim._engines.graph.propagation_twin import in_torch
from qgnn.sim._engines.graph.sites import add_both_directions, groups_of, sites_of
from qgnn.sim._engines.graph.weight_loops import IMAGE, NodeRoom, maps_of

# The messages of a tile and their gradients should stay in a core's own cache between two loops.
_BYTES_OF_A_TILE = 800_000
# A loop, and its arguments after the tables.
_Call = tuple[Any, ...]


def in_loops(layers: Layers) -> list[Tensor]:
    """Return what :func:`~.propagation_twin.in_torch` does, for tensors on the CPU."""
    return list(_Compiled.apply(_Job(layers), *layers.tensors))


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: "_Job", *tensors: Tensor) -> tuple[Tensor, ...]:
        beliefs, values = job.propagate()
        # As saved tensors, the beliefs are freed by the backward pass.
        ctx.save_for_backward(*tensors, *map(torch.from_numpy, beliefs))
        ctx.job = job
        return tuple(map(torch.from_numpy, values))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        job, (*tensors, inputs, couplings, messages) = ctx.job, ctx.saved_tensors
        if any(needs_plain_backward(each) or has_tangent(each) for each in cotangents):

            def twin(*given: Tensor) -> list[Tensor]:
                return in_torch(job.layers.with_tensors(given))

            return None, *plain_gradients(twin, tensors, cotangents)
        beliefs = Beliefs(inputs.numpy(), couplings.numpy(), messages.numpy())
        gradients = job.gradients(beliefs, [each.numpy(force=True) for each in cotangents])
        # Autograd sums the gradient by an angle that nodes or circuits share.
        return None, *map(torch.from_numpy, gradients)


class _Job:
    """The tables and sizes of one call."""

    def __init__(self, layers: Layers) -> None:
        self.layers, topology = layers, layers.topology
        self._dtype = np.dtype(np.float32 if layers.zero.dtype == torch.float32 else np.float64)
        self._lanes = lane_count(self._dtype)
        self._of_nodes = topology.n_nodes, layers.n_circuits
        self._of_edges = topology.n_edges, layers.n_circuits
        # The loops take the measurements of nodes first.
        on_edges = [each.on_edges for each in layers.measurements]
        self._order = sorted(range(len(on_edges)), key=on_edges.__getitem__)
        self._n_on_nodes = on_edges.count(False)
        maps = maps_of(layers, self._order)

        self._n_histories = 4 ** min(layers.depth, 400)
        self._n_of_a_message = 2 * (self._n_histories // 3)
        # The atoms of a molecule have about two bonds.
        in_a_tile = _BYTES_OF_A_TILE // (2 * BYTES * (self._n_of_a_message + 1)) + 1
        groups = groups_of(topology, layers.n_circuits, self._lanes, in_a_tile)
        self._n_groups, self._n_slots = len(groups.starts) - 1, int(groups.starts[-1])
        self._buffer_sizes = _buffer_sizes(layers, self._n_histories, len(maps.operations))
        shared, of_a_thread = self._bytes_shared(), BYTES * float(sum(self._buffer_sizes))
        layers.require_room(shared + of_a_thread)
        self._most_threads = int((memory_limit() - shared) / of_a_thread)

        sites = sites_of(topology, layers.n_circuits, self._lanes, groups)
        reverse = sites.reverse_among(self._n_of_a_message)
        self._tables = Tables(sites, maps, _rows_of_histories(layers.depth), reverse)
        self._tiles = list(pairwise(groups.tiles))
        # A thread takes a room, and leaves it here for the next loop.
        self._rooms: list[Room] = []

    def propagate(self) -> tuple[Beliefs, list[np.ndarray]]:
        """Return the last beliefs, and ``[nodes or edges, circuits]`` for each measurement."""
        messages = self._by_slot(self._n_of_a_message)
        beliefs = Beliefs(self._node_inputs(), self._edge_inputs(), messages)
        calls: list[_Call] = [(loops.send, beliefs, layer) for layer in range(self.layers.depth)]
        on_nodes = self._table(self._n_on_nodes, self._of_nodes)
        if self._n_on_nodes:
            calls.append((loops.measure_nodes, beliefs, _flat(on_nodes)))
        self._run(*calls)
        values = dict(zip(self._order, on_nodes, strict=False))
        for number, halves, reverse in self._halves(beliefs):
            by_slot = self._by_slot(1)
            self._run((loops.measure_edges, beliefs, halves, reverse, by_slot))
            (values[self._order[number]],) = self._on_edges(by_slot, 1)
        return beliefs, [values[number] for number in range(len(values))]

    def gradients(self, beliefs: Beliefs, cotangents: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return ``[nodes or edges, circuits]`` for each of the layers' tensors."""
        depth, cotangents = self.layers.depth, [cotangents[number] for number in self._order]
        by_inputs = self._table(self._tables.maps.n_tensors, self._of_nodes)
        by = Beliefs(_flat(by_inputs), self._by_slot(depth), self._by_slot(self._n_of_a_message))
        by.inputs.fill(0)
        by.couplings.fill(0)
        calls: list[_Call] = []
        if self._n_on_nodes:
            on_nodes = np.array(cotangents[: self._n_on_nodes])
            calls.append((loops.measure_nodes_back, beliefs, _flat(on_nodes), by))
        else:
            by.messages.fill(0)
        for number, halves, reverse in self._halves(beliefs):
            cotangent = cotangents[number].flatten()
            calls.append(
                (loops.measure_edges_back, beliefs, halves, reverse, number, cotangent, by)
            )
            # The next measurement overwrites these halves.
            self._run(*calls)
            calls.clear()
        self._run(*calls, *((loops.send_back, beliefs, k, by) for k in reversed(range(depth))))
        return [*by_inputs, *self._on_edges(by.couplings, depth)]

    def _halves(self, beliefs: Beliefs) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each measurement of edges, with its halves and the reverse places among those."""
        if not self.layers.measures_edges:
            return
        halves = self._by_slot(2 * self._n_histories)
        reverse = self._tables.sites.reverse_among(2 * self._n_histories)
        for number in range(self._n_on_nodes, len(self._order)):
            self._run((loops.find_halves, beliefs, number, halves))
            yield number, halves, reverse

    def _run(self, *calls: _Call) -> None:
        """Each call needs the results of the one before it, within a tile."""
        n_threads = torch.get_num_threads()
        if n_threads == 1 or max(b - a for a, b in self._tiles) * n_threads <= self._n_groups:
            self._share(calls, self._tiles)
            return
        # The threads must divide a large graph, and so wait for each other after each call.
        chunks = chunks_of(self._n_groups * self._lanes, 16 * self._n_histories, self._dtype)
        firsts = [chunk.start // self._lanes for chunk in chunks]
        for call in calls:
            self._share([call], list(pairwise([*firsts, self._n_groups])))

    def _share(self, calls: Sequence[_Call], ranges: Sequence[tuple[int, int]]) -> None:
        def work_on(numbers: Iterator[int]) -> None:
            try:
                room = self._rooms.pop()
            except IndexError:
                room = self._new_room()
            for number in numbers:
                for loop, *arguments in calls:
                    loop(*ranges[number], room, self._tables, *arguments)
            self._rooms.append(room)

        in_parallel(work_on, len(ranges), self._most_threads)

    def _new_room(self) -> Room:
        room = vectors(sum(self._buffer_sizes), self._dtype)
        ends = accumulate((size * self._lanes for size in self._buffer_sizes), initial=0)
        buffers, count = [room[a:b] for a, b in pairwise(ends)], len(NodeRoom._fields)
        return Room(NodeRoom(*buffers[:count]), *buffers[count:])

    def _node_inputs(self) -> np.ndarray:
        """Return the cosines of the angles, the rates, and the sines of the angles."""
        angles, rates = self.layers.angles, self.layers.rates
        inputs = self._table(2 * len(angles) + len(rates), self._of_nodes)
        for row, tensor in zip(inputs, angles + rates, strict=False):
            row[:] = tensor.numpy(force=True)
        _find_waves(inputs[: len(angles)], inputs[len(angles) + len(rates) :])
        return _flat(inputs)

    def _edge_inputs(self) -> np.ndarray:
        waves = self._table(2 * self.layers.depth, self._of_edges)
        for row, tensor in zip(waves[::2], self.layers.couplings, strict=True):
            row[:] = tensor.numpy(force=True)
        _find_waves(waves[::2], waves[1::2])
        return _flat(waves)

    def _table(self, n_rows: int, shape: tuple[int, int]) -> np.ndarray:
        count = n_rows * shape[0] * shape[1]
        return vectors(-(-count // self._lanes), self._dtype)[:count].reshape(n_rows, *shape)

    def _by_slot(self, n_vectors: int) -> np.ndarray:
        room = vectors(self._n_slots * n_vectors, self._dtype)
        return room.reshape(self._n_slots, n_vectors * self._lanes)

    def _on_edges(self, by_slot: np.ndarray, count: int) -> np.ndarray:
        sums = np.zeros((count, *self._of_edges), self._dtype)
        add_both_directions(self._tables.sites.edges, by_slot, _flat(sums))
        return sums

    def _bytes_shared(self) -> float:
        """Return the memory of the values, their gradients and the places, without the rooms."""
        layers, histories = self.layers, float(self._n_histories)
        n_groups, n_slots = self._n_groups, self._n_slots
        of_a_group = 2 * len(layers.angles) + len(layers.rates) + self._n_on_nodes
        of_a_slot = 2 / 3 * histories + 2 * layers.depth + len(self._order) - self._n_on_nodes
        values = (1 + layers.needs_gradient) * (n_groups * of_a_group + n_slots * of_a_slot)
        halves = 2 * histories * n_slots * layers.measures_edges
        return BYTES * (values + halves) + 8 * self._lanes * (3 * n_groups + 4 * n_slots)


def _buffer_sizes(layers: Layers, n_histories: int, n_operations: int) -> list[int]:
    """Return the vectors in each buffer of a ``NodeRoom``, and then in the others of a ``Room``."""
    inputs, images = 2 * len(layers.angles) + len(layers.rates), IMAGE * (n_operations + 1)
    weights = 2 * (4 * n_histories // 3)
    products = 2 * (int(layers.topology.degrees.max(initial=0)) + 1) * (n_histories // 3 + 1)
    # A round has the histories of the layers before it. A node's state has three entries.
    of_an_edge = 2 * max(n_histories if layers.measures_edges else n_histories // 4, 3)
    tape, spare = (layers.depth + 1) * of_an_edge, max(of_an_edge, len(layers.measurements))
    return [*2 * [inputs, images, weights], *3 * [products], 2 * layers.depth, tape, spare]


def _flat(table: np.ndarray) -> np.ndarray:
    return table.reshape(len(table), table.shape[1] * table.shape[2])


def _find_waves(angles: np.ndarray, sines: np.ndarray) -> None:
    """Fill ``sines``, and replace the angles by their cosines."""
    # NumPy is three times as fast as torch in single precision, and five times as slow in double.
    if angles.itemsize == 4:
        np.sin(angles, out=sines)
        np.cos(angles, out=angles)
    else:
        torch.sin(torch.from_numpy(angles), out=torch.from_numpy(sines))
        torch.from_numpy(angles).cos_()


@cache
def _rows_of_histories(depth: int) -> np.ndarray:
    """Return the ``rows`` of the loops' ``Tables``. Those for fewer layers come first."""
    rows = np.zeros(1, np.int64)
    for _ in range(depth):
        histories = np.arange(len(rows))
        # Transposing exchanges the digits 2 and 3.
        transposed = histories ^ (histories >> 1 & len(rows) // 3)
        first_new = len(rows) // 3 + 1
        rows = np.concatenate([rows, rows, first_new + histories, -first_new - transposed])
    return rows
