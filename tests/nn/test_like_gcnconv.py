"""Each case runs on GCNConv too, which shows that it is a fair demand."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks
from torch_geometric.nn import GCNConv, Sequential, to_hetero
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import get_embeddings, get_num_hops, to_dense_adj, to_undirected

from qgnn.backends import QiskitBackend, Simulator
from qgnn.baselines import GCN, PolynomialGCN
from qgnn.nn import QGCN, QGCLConv
from tests.helpers import aer_state, assert_counts_match, gradients
from tests.sampling import SEED

PATH = to_undirected(torch.stack([torch.arange(5), torch.arange(1, 6)]))
DIRECTED = torch.tensor([[0, 0, 1, 2, 3, 4, 5, 5], [1, 2, 2, 3, 3, 5, 0, 1]])
KINDS = {
    "GCNConv": GCNConv,
    "ring": partial(QGCLConv, blocks=2),
    "adjoint": partial(QGCLConv, blocks=2, diff_method="adjoint"),
    "multiplexed": partial(QGCLConv, blocks=1, ansatz="multiplexed"),
    "auto": partial(QGCLConv, ansatz="auto"),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def x():
    return torch.randn(6, 3)


def two_layers(kind, first=3):
    return Sequential("x, e", [(kind(first, 4), "x, e -> x"), (kind(4, 2), "x, e -> x")])


@pytest.mark.parametrize(
    "keywords",
    [
        {"cached": True},
        {"improved": True},
        {"flow": "target_to_source"},
        {"aggr": "mean"},
        {"aggr": "sum", "node_dim": 0},
        {"decomposed_layers": 2, "add_self_loops": False},
    ],
)
def test_keywords_give_gcnconvs_matrix(keywords, x):
    weights, classical = torch.rand(8) + 0.5, GCNConv(6, 6, bias=False, **keywords)
    classical.lin.weight.data = torch.eye(6)
    matrix = classical(torch.eye(6), DIRECTED, weights).detach()
    conv, plain = QGCLConv(3, 2, **keywords), QGCLConv(3, 2, normalize=False)
    plain.load_state_dict(conv.state_dict())
    expected = plain(x, matrix.to_sparse())
    assert_close(conv(x, DIRECTED, weights), expected)
    # A hook makes the layer send its messages one by one.
    conv.register_message_forward_hook(lambda *_: None)
    assert_close(conv(x, DIRECTED, weights), expected)


def test_what_no_circuit_does_is_refused(x):
    with pytest.raises(ValueError, match="'add' or 'mean'"):
        QGCLConv(3, 2, aggr="max")
    with pytest.raises(ValueError, match="SAGEConv"):
        QGCLConv(3, 2)((x, x), PATH)
    for options in ({"full_register": True}, {"backend": QiskitBackend("aer")}):
        conv = QGCLConv(3, 2, **options)
        set_masks(conv, torch.zeros(10), PATH)
        with pytest.raises(ValueError, match="masks"):
            conv(x, PATH)


def test_weights_may_be_a_column(kind, x):
    conv, weights = kind(3, 2), torch.rand(8)
    assert_close(conv(x, DIRECTED, weights[:, None]), conv(x, DIRECTED, weights))


@pytest.mark.parametrize("network", [QGCN, GCN, PolynomialGCN])
def test_stacks_take_any_real_weights_and_give_no_nan(network, x):
    model, weights = network(3, 4, 2).eval(), torch.tensor([1, 2, 0, 3, 1, 1, 2, 5])
    for given in (weights, weights.double(), weights.half()[:, None], weights.byte()):
        assert_close(model(x, DIRECTED, given), model(x, DIRECTED, weights.float()))
    assert_close(model(x, DIRECTED, weights > 0), model(x, DIRECTED, (weights > 0).float()))
    with pytest.raises(ValueError, match="negative degree"):
        model(x, DIRECTED, -weights)


def test_lazy_layers_train_copy_and_load(kind, x):
    conv = kind(-1, 2)
    clone = copy.deepcopy(conv)
    conv.reset_parameters()
    conv.load_state_dict(copy.deepcopy(clone).state_dict())
    optimizer = torch.optim.SGD(conv.parameters(), 0.1)
    conv(x, PATH).square().sum().backward()
    before = [parameter.detach().clone() for parameter in conv.parameters()]
    optimizer.step()
    assert not any(map(torch.equal, before, conv.parameters()))
    for other in (clone, kind(3, 2)):
        other.load_state_dict(conv.state_dict())
        assert_close(other(x, PATH), conv(x, PATH))
    assert_close(pickle.loads(pickle.dumps(conv))(x, PATH), conv(x, PATH))


def test_masks_cut_edges_and_hooks_see_messages(kind, x):
    model, x = two_layers(kind), x.requires_grad_()
    plain = model(x, PATH)
    set_masks(model, torch.zeros(10), PATH, apply_sigmoid=False)
    (gradient,) = torch.autograd.grad(model(x, PATH)[0, 0], x)
    assert gradient[0].any() and not gradient[1:].any()
    clear_masks(model)
    seen = []
    model[0].register_message_forward_hook(lambda _, inputs, messages: seen.append(len(messages)))
    assert_close(model(x, PATH), plain)
    assert seen[0] == 16 and get_num_hops(model) == len(get_embeddings(model, x, PATH)) == 2


def test_a_filters_steps_count_as_hops():
    assert get_num_hops(QGCN(3, 4, 2, powers=[0, 1, 1, 1])) == 4


def test_the_explainer_keeps_to_the_neighbourhood(kind, x):
    task = {"mode": "multiclass_classification", "task_level": "node", "return_type": "raw"}
    model = Sequential("x, edge_index", [(kind(3, 2), "x, edge_index -> x")])
    explainer = Explainer(model, GNNExplainer(3), "model", task, edge_mask_type="object")
    assert (explainer(x, PATH, index=2).edge_mask > 0).equal(PATH[1] == 2)


def test_to_hetero_sums_the_relations(kind, x):
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = kind(-1, 2)

        def forward(self, x, edge_index):
            return self.conv(x, edge_index)

    edges = {("a", "path", "a"): PATH, ("a", "directed", "a"): DIRECTED}
    model = to_hetero(Net(), (["a"], list(edges)))
    found = model({"a": x}, edges)
    parts = (
        conv(x, edge_index)
        for conv, edge_index in zip(model.conv.values(), edges.values(), strict=True)
    )
    assert_close(found, {"a": sum(parts)})


@pytest.mark.parametrize("widths", [(3, 2), (40, 3), (3, 70)])
def test_torch_func_agrees_with_autograd(kind, widths):
    conv, xs = kind(*widths).double(), torch.randn(2, 6, widths[0]).double()
    parameters = dict(conv.named_parameters())

    def loss(values, x, weights=None):
        return torch.func.functional_call(conv, values, (x, DIRECTED, weights)).sin().sum()

    # The transforms come first, so that whatever they cache is then used without them.
    each = torch.vmap(torch.func.grad(loss), (None, 0))(parameters, xs)
    expected = torch.autograd.grad(loss(parameters, xs[1]), list(parameters.values()))
    assert_close([batch[1] for batch in each.values()], list(expected))
    layer = partial(conv, edge_index=DIRECTED)
    right = torch.autograd.functional.jacobian(lambda x: layer(x)[:, :2], xs[0])
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(lambda x: layer(x)[:, :2])(xs[0]), right)
    batched = torch.autograd.functional.jacobian(lambda x: layer(x)[:, :2], xs[0], vectorize=True)
    assert_close(batched, right)
    weights = torch.rand(2, 8).double()
    by_weights = torch.vmap(partial(loss, parameters, xs[0]))(weights)
    assert_close(by_weights[1], loss(parameters, xs[0], weights[1]))


@pytest.mark.parametrize("widths", [(3, 2), (40, 64)])
def test_second_derivatives_are_right(kind, widths):
    conv = kind(*widths).double()
    names, x = [name for name, _ in conv.named_parameters()], torch.randn(6, widths[0]).double()

    def layer(x, *values):
        return torch.func.functional_call(
            conv, dict(zip(names, values, strict=True)), (x, DIRECTED)
        )

    inputs = x.requires_grad_(), *conv.parameters()
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)


@pytest.mark.sampling
@pytest.mark.parametrize(
    "options",
    [{"diff_method": "parameter-shift"}, {"shots": 100}, {"shots": 100, "per_node": True}],
)
def test_measured_gradients_refuse_a_second_derivative_and_transforms(options, x):
    conv, x = QGCLConv(3, 2, 1, **options), x.requires_grad_()
    for source in (x, conv.ansatz.angles):
        (gradient,) = torch.autograd.grad(conv(x, PATH).sum(), source, create_graph=True)
        with pytest.raises(RuntimeError, match="no second derivative"):
            torch.autograd.grad(gradient.square().sum(), conv.ansatz.angles)
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.grad(lambda x: conv(x, PATH).sum())(x)


def test_compile_checkpoints_and_modes_keep_the_result(kind, x):
    model = two_layers(kind)
    with torch.inference_mode():
        first = model(x, PATH)
    expected = gradients(model(x.requires_grad_(), PATH), model.parameters())
    for run in (
        torch.compile(model, backend="eager"),
        partial(checkpoint, model, use_reentrant=False),
    ):
        assert_close(output := run(x, PATH), first.clone())
        assert_close(gradients(output, model.parameters()), expected)
    with torch.autocast("cpu"):
        assert_close(model(x, PATH).float(), first.clone(), atol=0.05, rtol=0.05)
    halved = model.bfloat16()(x.bfloat16(), PATH)
    assert halved.dtype == torch.bfloat16 and halved.isfinite().all()


@pytest.mark.sampling
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("options", [{}, {"diff_method": "backprop"}, {"per_node": True}])
def test_a_checkpoint_draws_the_same_shots_again(options, reentrant, x):
    found = []
    for run in (lambda conv, *inputs: conv(*inputs), partial(checkpoint, use_reentrant=reentrant)):
        torch.manual_seed(SEED)
        conv = QGCLConv(3, 3, 1, backend=Simulator(shots=300, seed=SEED), **options)
        hidden = run(conv, x.requires_grad_(), PATH)
        run(conv, hidden, PATH).square().sum().backward()
        found.append((conv.ansatz.angles.grad, conv(x, PATH)))
    assert_close(*found)


def test_zero_features_start_at_zero(kind):
    assert_close(kind(5, 12)(torch.zeros(6, 5), PATH), torch.zeros(6, 12), atol=1e-5, rtol=0)


def test_the_dense_ansatz_is_a_gcnconv_for_small_features():
    conv, x = QGCLConv(20, 6, ansatz="auto").double(), 1e-4 * torch.randn(6, 20).double()
    edges, weights = gcn_norm(DIRECTED, dtype=x.dtype)
    linear = to_dense_adj(edges, edge_attr=weights)[0].T @ x @ conv.ansatz.angles.sin().T
    expected = (linear - linear.sum(1, keepdim=True) / 8) / 1.01**0.5
    assert_close(conv(x, DIRECTED), expected, atol=1e-8, rtol=1e-3)


def test_the_dense_ansatz_is_what_its_gates_do(x):
    conv = QGCLConv(3, 2, ansatz="dense").double()
    x, exact = x.double(), conv(x.double(), PATH)
    expected = gradients(exact, conv.parameters())
    for conv.engine, conv.diff_method in (("torchquantum", "auto"), ("fused", "parameter-shift")):
        assert_close(output := conv(x, PATH), exact, atol=1e-4, rtol=0)
        assert_close(gradients(output, conv.parameters()), expected, atol=1e-3, rtol=0)
    circuit = conv.to_qiskit(x, PATH)
    kept = torch.tensor(aer_state(circuit)).view(-1, 8, 2, 8)[0, :6, :, 0].abs().square()
    assert kept.sum().item() == pytest.approx(conv.success_probability(x, PATH))
    conv.scale.data.fill_(1)
    edges, weights = gcn_norm(PATH, dtype=x.dtype)
    gains = edges[1].bincount(weights)
    roots = (2 * kept / kept.sum(1, keepdim=True) + 0.01).sqrt()
    assert_close(conv(x, PATH), gains[:, None] * (roots - 1.01**0.5))
    assert_counts_match(conv.resources(PATH), circuit, conv.to_qiskit(x, PATH, decompose=True))


def test_a_ring_that_cannot_learn_names_the_remedy():
    with pytest.warns(UserWarning, match="ansatz='auto'"):
        QGCLConv(1433, 16)
    picked = [QGCLConv(width, 4, ansatz="auto", readout="probability") for width in (32, 33)]
    assert [type(conv.ansatz).__name__ for conv in picked] == ["RingAnsatz", "MultiplexedAnsatz"]
