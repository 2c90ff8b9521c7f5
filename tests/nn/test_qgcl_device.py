import networkx as nx
import numpy as np
import pytest
import torch
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from torch.testing import assert_close

from qgnn.data import load_dataset
from qgnn.nn import QGCN, QGCLConv
from qgnn.nn._convolution import ansatz_run
from qgnn.sim import Noise
from qgnn.sim._description.unroll import unroll
from tests.helpers import Functional, RandomModule, edges_of, gradients, weighted_graph
from tests.sampling import SEED, assert_error_ratio, fixed_input, frequencies_fit, normal_bound, rms

EDGES, WEIGHTS = edges_of(weighted_graph(4, seed=2, density=0.7))
NOISE = Noise(depolarizing=0.01, readout=0.04, multi_qubit_depolarizing=0.03)


def shared_angles(qdev, angles):
    qdev.ry(0, params=angles[0])
    qdev.crx([0, 1], params=2 * angles[0])
    qdev.cu3([1, 0], params=angles[None, 1:])
    qdev.ryy([0, 1], params=angles[1] * angles[2])
    qdev.multirz([0, 1], params=angles[3], n_wires=2)
    qdev.rot(0, params=angles[None, :3])


MODELS = {
    "ring": lambda: QGCN(5, 7, 3, blocks=2),
    "any gates": lambda: QGCN(5, 7, 3, ansatz=RandomModule(3, 40, 4)),
    "shared angles": lambda: QGCN(5, 3, 2, ansatz=Functional(shared_angles)),
    "multiplexed": lambda: QGCN(5, 7, 3, blocks=1, ansatz="multiplexed", discard="postselect"),
    "stacked": lambda: QGCN(5, 3, 2, ["classical", "quantum", "quantum"], blocks=2),
    "coherent": lambda: QGCN(
        5, 4, 2, [{"readout": "amplitude", "ansatz": RandomModule(3, 30, 1)}, "quantum"], blocks=2
    ),
    "readout noise": lambda: QGCN(5, 7, 3, blocks=2, noise=Noise(readout=0.1)),
    "noise": lambda: QGCN(5, 3, 2, blocks=1, ansatz="multiplexed", noise=NOISE),
    "complex noise": lambda: QGCN(5, 3, 2, ansatz=RandomModule(2, 20, 2), noise=NOISE),
}


@pytest.mark.parametrize("name", MODELS)
def test_all_gradient_methods_agree(name):
    # From some starts a narrow ReLU is all zero, and so is every gradient before it.
    with fixed_input():
        model, x = MODELS[name]().double().eval(), torch.randn(4, 5).double().requires_grad_()
    found, reversible = [], model.convs[-1].noise != NOISE
    for method in ["backprop", "parameter-shift"] + ["adjoint"] * reversible:
        for conv in model.convs:
            conv.diff_method = method
        found.append(gradients(model(x, EDGES, WEIGHTS), [x, *model.parameters()]))
    assert all(gradient.abs().max() > 1e-6 for gradient in found[0])
    for other in found[1:]:
        assert_close(other, found[0], atol=1e-10, rtol=0)


def test_shifts_run_as_one_batch_with_the_right_rule_for_each_gate(monkeypatch):
    batches, real = [], ansatz_run.matrix_block
    monkeypatch.setattr(
        ansatz_run,
        "matrix_block",
        lambda c, *rest: batches.append(c.angles.shape) or real(c, *rest),
    )
    QGCLConv(3, 2, 5, diff_method="parameter-shift")(torch.randn(4, 3), EDGES).sum().backward()
    assert batches == [(20,), (10 * 2 + 10 * 4, 20)]


def test_shifts_work_on_the_torchquantum_engine_and_in_split_batches(monkeypatch):
    conv, x = QGCLConv(3, 2, 2), torch.randn(4, 3)
    expected = gradients(conv(x, EDGES), conv.parameters())
    conv.engine, conv.diff_method = "torchquantum", "parameter-shift"
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.0001")
    assert_close(gradients(conv(x, EDGES), conv.parameters()), expected, atol=1e-4, rtol=0)


def test_a_trained_matrix_has_no_shift_rule():
    ansatz = Functional(lambda qdev, angles: qdev.matrix_exp([0], 1j * angles[:2].diag()))
    with pytest.raises(ValueError, match="no shift rule"):
        QGCLConv(4, 2, ansatz=ansatz, diff_method="parameter-shift")(torch.randn(4, 4), EDGES)


@pytest.mark.sampling
def test_shot_error_falls_as_one_over_the_root():
    conv, x = QGCLConv(4, 4, 2, readout="probability"), torch.rand(4, 4)
    exact, errors, counts = conv(x, EDGES), [], [10**4, 10**5, 10**6, 10**7, 10**8]
    for conv.shots in counts:
        errors.append((conv(x.expand(2000, 4, 4), EDGES) - exact).square().mean().sqrt().item())
    # The logarithm of the RMS of n normal errors has the variance 1/2n.
    bound = normal_bound((2 * 2000 * len(counts) * np.log(counts).var()) ** -0.5)
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=bound)


@pytest.mark.sampling
@pytest.mark.parametrize("encoding", ["walk", "pauli"])
def test_post_selection_discards_shots(encoding):
    conv = QGCLConv(4, 4, 2, shots=1, readout="probability", encoding=encoding)
    x = torch.randn(4, 4)
    output = conv(x.expand(20_000, 4, 4), EDGES)
    hit = output.amax(-1) == 1
    assert hit.sum(1).max() == 1
    assert torch.all(output[~hit] == 0.25)
    expected = conv.state(x, EDGES).square().sum(1) * conv.success_probability(x, EDGES)
    assert frequencies_fit(hit.double().mean(0), expected, 20_000)


@pytest.mark.sampling
@pytest.mark.parametrize("encoding", ["walk", "pauli"])
def test_each_graph_of_a_batch_gets_its_own_shots(encoding):
    conv = QGCLConv(4, 4, 2, shots=1, readout="probability", encoding=encoding)
    x, (others, _) = torch.rand(4, 4), edges_of(nx.star_graph(6))
    joint = torch.cat([x, 1e6 * torch.rand(7, 4)]).expand(20_000, -1, -1)
    output = conv(joint, torch.cat([EDGES, others + 4], 1), batch=torch.tensor([0] * 4 + [1] * 7))
    survived = (output[:, :4].amax((1, 2)) == 1).float().mean().item()
    assert frequencies_fit(survived, conv.success_probability(x, EDGES), 20_000)


@pytest.mark.sampling
def test_shots_are_seeded():
    x = torch.randn(4, 3)

    def sample(seed, global_seed):
        torch.manual_seed(SEED)
        conv = QGCLConv(3, 2, shots=500, seed=seed and SEED + seed)
        torch.manual_seed(SEED + global_seed)
        return torch.stack([conv(x, EDGES), conv(x, EDGES)])

    assert torch.equal(sample(1, 5), sample(1, 6))
    assert torch.equal(sample(None, 5), sample(None, 5))
    assert not torch.equal(sample(1, 5), sample(2, 5))
    assert not torch.equal(*sample(1, 5))


@pytest.mark.sampling
def test_sampled_gradients_approach_the_exact_ones():
    conv, x = QGCLConv(3, 2, 2).double(), torch.randn(4, 3).double()
    (exact,), errors = gradients(conv(x, EDGES), [conv.ansatz.angles]), []
    for conv.shots in (10**6, 10**12):
        found = [gradients(conv(x, EDGES), [conv.ansatz.angles])[0] for _ in range(20)]
        errors.append(torch.stack(found) - exact)
    assert_error_ratio(*errors, 1000)
    assert rms(errors[1]) < 1e-3


def with_depolarising(circuit, first_noisy_gate):
    noisy = circuit.copy_empty_like()
    for index, step in enumerate(circuit.data):
        noisy.append(step)
        if index >= first_noisy_gate:
            width = len(step.qubits)
            noisy.append(depolarizing_error(0.01 if width == 1 else 0.03, width), step.qubits)
    return noisy


@pytest.mark.sampling
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ansatz": "multiplexed", "discard": "postselect"},
        {"ansatz": Functional(shared_angles)},
        {"full_register": True},
        {"full_register": True, "encoding": "pauli"},
    ],
)
def test_noise_agrees_with_aer(options):
    conv = QGCLConv(4, 2, 2, readout="probability", noise=NOISE, **options).double()
    # Noise does not show in probabilities near a half, which some inputs give.
    with fixed_input():
        x, (edges, _) = torch.randn(4, 4).double(), edges_of(nx.cycle_graph(4))
        torch.nn.init.uniform_(conv.ansatz.angles, -3, 3)
    circuit, stages = conv.to_qiskit(x, edges), list(conv._program(x, edges, None).stages())
    n_encoding_gates = 1 + sum(2 * 2**level for level in range(1, 4))
    start = (
        n_encoding_gates
        if conv.full_register
        else circuit.size() - len(unroll(stages[-1][1]).gates)
    )
    noisy = with_depolarising(circuit, start)
    noisy.measure_all()
    readout = NoiseModel()
    for qubit in range(circuit.num_qubits if conv.full_register else 2):
        readout.add_readout_error(ReadoutError([[0.96, 0.04], [0.04, 0.96]]), [qubit])

    simulator = AerSimulator(method="density_matrix", noise_model=readout, seed_simulator=SEED)
    noisy = noisy.decompose(["cry", "crx", "crz"])
    counts = simulator.run(noisy, shots=400_000).result().get_counts().int_outcomes()
    table = np.array([counts.get(index, 0) for index in range(16)]).reshape(4, 2, 2)
    table = table[..., 0] if conv.discard == "postselect" else table.sum(-1)
    totals = table.sum(1, keepdims=True)
    assert frequencies_fit(table / totals, conv(x, edges), totals)
    conv.noise, bound = None, normal_bound(0.5 / np.sqrt(totals), table.size)
    # Twice the bound, so that no draw can pass for the noiseless circuit.
    assert (abs(conv(x, edges).detach().numpy() - table / totals) > 2 * bound).any()


@pytest.mark.sampling
@pytest.mark.parametrize("options", [{"shots": 20_000}, {"noise": NOISE, "shots": 20_000}])
def test_training_works_on_a_device(options):
    data = load_dataset("karate")
    # From some starts, forty steps are too few.
    with fixed_input():
        model = QGCN(34, 7, 4, blocks=2, dropout=0, **options)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(40):
        optimizer.zero_grad()
        logits = model(data.x, data.edge_index)
        torch.nn.functional.cross_entropy(logits, data.y).backward()
        optimizer.step()
    assert (logits.argmax(1) == data.y).float().mean() > 0.9
