"""The twins of the layers that act on a graph. They pass messages over it, with the same reach."""

from itertools import compress, groupby
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, ModuleList
from torch.nn.functional import normalize, pad, silu
from torch_geometric.utils import remove_self_loops, scatter, to_dense_batch, to_undirected

from qgnn._support.messages import plural
from qgnn._support.sparse import for_products
from qgnn.baselines._controls.census import tensors_in
from qgnn.baselines._controls.twins.rows import checked_outputs, real_values
from qgnn.baselines._controls.twins.sizing import Shapes, SizedLinear, plain_count, sized_layers
from qgnn.baselines._controls.twins.survey import Gate, Site
from qgnn.nn._convolution.graph import GraphCache
from qgnn.nn._graph.graph import checked_graph
from qgnn.nn._inputs import checked_nodes
from qgnn.operators._adjacency import edge_list
from qgnn.operators._filters import as_filters

_GRAPH_KEYWORDS = "edge_index", "batch", "num_nodes", "num_graphs", "measured_pairs"
# An evolution reaches every node, but its effect falls off quickly with the distance.
_ROUNDS_PER_EVOLUTION = 3
_MOST_SURPLUS = 1.1


class ConvolutionTwin(Module):
    """A graph convolution with a ``QGCLConv``'s own operator and filters.

    It is linear as a ``GCNConv`` is, and gets a hidden layer if the circuit has more parameters.
    For probabilities it first normalises each node's row, as the circuit does. With small features
    a softmax would otherwise stay almost uniform, at settings that suit the circuit.
    """

    description = "a classical graph convolution with the same graph filter"
    hops = 1

    def __init__(self, site: Site, count: int) -> None:
        super().__init__()
        conv = site.layer
        self.powers, self.readout, self._has_bank = conv.powers, conv.readout, conv._n_filters > 1
        self._options, self._graphs = conv._graph_options(), GraphCache()
        self._reference, self._has_spare = conv.reference, conv._n_outcomes > conv.out_channels
        if conv.train_powers and conv.powers in site.parameters:
            count -= conv.powers.numel()
        n_in, n_out = conv.in_channels, conv.out_channels
        if count <= _MOST_SURPLUS * plain_count([(n_in, n_out)]):
            self.layers: Any = ModuleList([SizedLinear(n_in, n_out, count)])
        else:
            self.layers = sized_layers(lambda width: [(n_in, width), (width, n_out)], count)

    def forward(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        *,
        nodes: Any = None,
    ) -> Tensor:
        first, *later = self.layers
        like = first.weights.detach()
        graph = self._graphs.get(edge_index, edge_weight, x.shape[-2], like, self._options)
        if (filters := as_filters(self.powers, like)) is not None:
            graph = graph.with_filters(filters)
        if gives_probabilities := self.readout.endswith("probability"):
            rows = pad(graph @ x.to_dense().to(like), (0, 1), value=self._reference)
            hidden = first(normalize(rows, dim=-1)[..., :-1] * x.shape[-1] ** 0.5)
        elif self._has_bank:
            hidden = first(graph @ x.to_dense().to(like))
        else:
            hidden = graph @ first.product(for_products(x)).to(like) + first.bias
        for layer in later:
            hidden = layer(hidden.relu())
        if (wanted := checked_nodes(nodes, x)) is not None:
            hidden = hidden[..., wanted, :]
        if not gives_probabilities:
            return hidden
        logs = pad(hidden, (0, int(self._has_spare))).log_softmax(-1)[..., : hidden.shape[-1]]
        return logs.exp() if self.readout == "probability" else logs


class GraphTwin(Module):
    """A message-passing network with one round for each layer of a circuit's edge gates.

    A round is h_i ← h_i + SiLU(U·[h_i, Σ_j SiLU(h_j + V·e_ij)]), for the inputs e of the edges.
    """

    def __init__(self, site: Site, count: int) -> None:
        super().__init__()
        call = site.calls[0]
        self.hops = max(_rounds(each.gates) for each in site.calls)
        self.description = f"{plural(self.hops, 'round')} of message passing on the same graph"
        self._observables, self._gives_tuple = site.layer._observables, site.layer._gives_tuple
        graph = _Graph(**_graph_keywords(call.kwargs))
        # Which tensors are weights is noted by place, among those of the graph too.
        tensors = tensors_in([call.args, call.kwargs])
        inputs = {id(each) for each in compress(tensors, call.is_input)}
        given = _circuit_tensors(call.args, call.kwargs)
        self._kinds: list[str | None] = []
        for each in given:
            self._kinds.append(graph.kind_of(each, self._kinds) if id(each) in inputs else None)
        n_node, n_edge = (each.shape[1] for each in self._features(graph, given))
        self._shape = checked_outputs(call)[0].shape[2 if self._observables == ("ones",) else 1 :]
        n_out = len(self._observables) * self._shape.numel()

        def shapes_at(width: int) -> Shapes:
            rounds = [(n_edge, width), (2 * width, width)] * self.hops
            return [(n_node, width), *rounds, (width, n_out)]

        self.layers: Any = sized_layers(shapes_at, count)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        graph = _Graph(**_graph_keywords(kwargs))
        of_nodes, of_edges = self._features(graph, _circuit_tensors(args, kwargs))
        edges, of_edges = remove_self_loops(graph.edges, of_edges)
        (sources, targets), of_edges = to_undirected(edges, of_edges, len(of_nodes), "mean")
        first, *rounds, last = self.layers
        hidden = first(of_nodes)
        for embed, update in zip(rounds[::2], rounds[1::2], strict=True):
            messages = silu(hidden.index_select(0, sources) + embed(of_edges))
            received = scatter(messages, targets, 0, len(hidden))
            hidden = hidden + silu(update(torch.cat([hidden, received], 1)))
        parts = last(hidden).chunk(len(self._observables), 1)
        measured = zip(self._observables, parts, strict=True)
        outputs = [graph.measured(name, values) for name, values in measured]
        outputs = [each.reshape((*each.shape[:-1], *self._shape)) for each in outputs]
        return tuple(outputs) if self._gives_tuple else outputs[0]

    def _features(self, graph: "_Graph", tensors: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the inputs of the nodes and of the edges. Without any, each has the number 1."""
        n_nodes, of_nodes, of_edges = len(graph.batch), list[Tensor](), list[Tensor]()
        for tensor, kind in zip(tensors, self._kinds, strict=False):
            if kind == "shared":
                of_nodes.append(real_values(tensor).flatten().expand(n_nodes, -1))
            elif kind is not None:
                rows = real_values(tensor)[..., None].flatten(1)
                rows = rows[graph.batch] if kind == "graph" else rows
                (of_edges if kind == "edge" else of_nodes).append(rows)
        like = next(self.parameters(), torch.empty(0))
        return _joined(of_nodes, n_nodes, like), _joined(of_edges, graph.edges.shape[1], like)

    def itself(self) -> "GraphTwin":
        return self


class _Graph:
    """The graph of one call of a ``GraphCircuit``."""

    def __init__(
        self,
        edge_index: Any,
        batch: Tensor | None = None,
        num_nodes: int | None = None,
        num_graphs: int | None = None,
        measured_pairs: Any = None,
    ) -> None:
        topology, self.edges = checked_graph(edge_index, batch, num_nodes, num_graphs)
        self.batch = torch.tensor(topology.batch, device=self.edges.device).long()
        self.n_graphs = topology.n_graphs
        self.pairs = self.edges if measured_pairs is None else edge_list(measured_pairs, None)[0]

    def kind_of(self, tensor: Tensor, earlier: list[str | None]) -> str:
        sizes = {"node": len(self.batch), "edge": self.edges.shape[1], "graph": self.n_graphs}
        fits = [kind for kind, size in sizes.items() if tensor.shape[:1] == (size,)]
        # With as many edges as nodes, the usual order of the arguments decides.
        return next((kind for kind in fits if kind not in earlier), fits[0]) if fits else "shared"

    def measured(self, observable: str, values: Tensor) -> Tensor:
        if observable == "ones":
            return self._counts_of_ones(values.sigmoid())
        if len(observable) == 1:
            return values.tanh()
        sources, targets = self.pairs
        return (values[sources] * values[targets]).tanh()

    def _counts_of_ones(self, probabilities: Tensor) -> Tensor:
        """Return each graph's distribution of the number of ones, for independent bits."""
        order = self.batch.argsort(stable=True)
        bits, _ = to_dense_batch(probabilities[order], self.batch[order], batch_size=self.n_graphs)
        counts = bits.new_ones(self.n_graphs, 1, bits.shape[2])
        for bit in bits.split(1, 1):
            counts = pad(counts * (1 - bit), (0, 0, 0, 1)) + pad(counts * bit, (0, 0, 1, 0))
        return counts


def _joined(columns: list[Tensor], n_rows: int, like: Tensor) -> Tensor:
    filled = [each.to(like) for each in columns if each.shape[1]]
    return torch.cat(filled, 1) if filled else like.new_ones(n_rows, 1)


def _graph_keywords(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {name: kwargs[name] for name in _GRAPH_KEYWORDS if name in kwargs}


def _circuit_tensors(args: tuple, kwargs: dict[str, Any]) -> list[Tensor]:
    return tensors_in([args, [kwargs[name] for name in kwargs if name not in _GRAPH_KEYWORDS]])


def _rounds(gates: list[Gate]) -> int:
    """Count the layers of edge gates. Those of one name in a row commute, and are one layer."""
    layers = [name for (name, n_wires), _ in groupby(gates) if n_wires > 1]
    return sum(_ROUNDS_PER_EVOLUTION if " term " in name else 1 for name in layers)
