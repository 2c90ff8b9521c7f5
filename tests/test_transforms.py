import networkx as nx
import pytest
import torch
from torch.testing import assert_close
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import from_networkx

from qgnn.backends import QiskitBackend, Simulator
from qgnn.transforms import AddQuantumEigenmapPE, AddQuantumWalkPE

GRAPH = nx.lollipop_graph(3, 1)
DATA = from_networkx(GRAPH)
ENCODERS = pytest.mark.parametrize(
    "build",
    [lambda name: AddQuantumEigenmapPE(1, name), lambda name: AddQuantumWalkPE(2, [0.7], name)],
)


@ENCODERS
def test_every_form_of_a_graph_gets_one_encoding(build):
    encode, dense = build("pe"), nx.to_numpy_array(GRAPH)
    expected = encode(DATA).pe
    for form in (
        ToSparseTensor(layout=torch.sparse_csr)(DATA),
        Data(edge_index=EdgeIndex(DATA.edge_index), num_nodes=4),
        Data(edge_index=DATA.edge_index.int(), num_nodes=4),
        GRAPH,
        nx.to_scipy_sparse_array(GRAPH),
        dense,
        torch.tensor(dense),
    ):
        assert_close(encode(form).pe, expected)
    atom, nothing = (Data(edge_index=torch.tensor([[], []]), num_nodes=n) for n in (1, 0))
    assert encode(atom).pe.tolist() == [[0]] and encode(nothing).pe.shape == (0, 1)
    graphs = [from_networkx(nx.path_graph(3)), DATA]
    together, apart = (
        encode(Batch.from_data_list(graphs)),
        Batch.from_data_list([*map(encode, graphs)]),
    )
    assert_close(together.to_dict(), apart.to_dict())


@ENCODERS
@pytest.mark.parametrize("x", [torch.arange(4), torch.eye(4).bool(), torch.eye(4).to_sparse()])
def test_an_appended_encoding_keeps_its_values(build, x):
    found = build(None)(DATA.clone().update({"x": x})).x
    assert_close(found, torch.cat([x.to_dense().view(4, -1), build("pe")(DATA).pe], 1))


def test_a_stored_data_set_can_tell_that_the_backend_has_changed():
    backends = [Simulator(shots=9, seed=seed) for seed in (0, 1)]
    backends += [QiskitBackend("aer", mitigate_readout=flag) for flag in (False, True)]
    assert len({repr(AddQuantumWalkPE(backend=backend)) for backend in backends}) == 4
