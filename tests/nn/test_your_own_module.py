"""A user's module gets from costs, training and the command line what the built-in ones do."""

import copy
import json
import pickle
import warnings
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch_geometric.data import Data

from qgnn.backends import QiskitBackend, Simulator
from qgnn.circuits import RingAnsatz
from qgnn.cli import main
from qgnn.costs import CostReport, StageCost, estimate
from qgnn.data import NodeDataModule, planted_communities
from qgnn.nn import QGCN, QGCLConv, QuantumMethod
from qgnn.training import NodeClassifier, Trainer
from tests.backends.modules import EDGES, Passing, X
from tests.sampling import SEED


class Derived(QuantumMethod):
    def __init__(self, in_channels: int = 3, out_channels: int = 4, blocks: int = 2):
        super().__init__()
        self.linear, self.ansatz = torch.nn.Linear(in_channels, 4), RingAnsatz(2, blocks)

    def forward(self, x, edge_index):
        return self.backend.probabilities(self.ansatz, self.linear(x))


class Plain(torch.nn.Module):
    """Has every member of the protocol, and no base class."""

    hops, per_node = 5, False

    def __init__(self, in_channels: int, out_channels: int, blocks: int = 1):
        super().__init__()
        self.linear, self.ansatz = torch.nn.Linear(in_channels, 4), RingAnsatz(2, blocks)
        self.backend = Simulator()

    def forward(self, x, edge_index):
        return self.backend.probabilities(self.ansatz, self.linear(x))

    def cost(self, data, options):
        stage = StageCost("mine", "ALL", 2, 7, 0, 0, 1, 1.0, data.num_nodes * options.steps)
        return CostReport((stage,), 1, ())

    def measure_again(self):
        print(f"Again with {self.backend.shots} shots and per_node={self.per_node}")

    def circuit_figures(self, args, kwargs, final):
        self(*args, **kwargs)
        return {"rows": len(args[0]), "state/final": float(final)}


def test_the_default_cost_counts_what_a_device_is_sent():
    module, device = Derived().double(), QiskitBackend("aer", 10)
    module.backend = device
    report = estimate(module, Data(X, EDGES), precision=0.05, work_qubits=False)
    assert module.backend is device and module.training and not device.usage.circuits
    assert [stage.name for stage in report.stages] == ["ENCODE x", "CIRCUIT"]
    # The device gets each of the four controlled rotations as two CNOTs.
    sent = device.quote(lambda: module(X, EDGES))
    assert sum(stage.two_qubit_gates for stage in report.stages) + 4 == sent.two_qubit_gates
    assert report.runs == sent.circuits * 100 and report.qubits == 2
    assert estimate(module, (X, EDGES), precision=0.05, work_qubits=False) == report


def test_the_default_cost_counts_built_in_layers_within_it():
    class Wrapping(QuantumMethod):
        def __init__(self):
            super().__init__()
            self.conv = QGCLConv(3, 2, 1).double()

        def forward(self, x, edge_index):
            return self.conv(x, edge_index)

    module = Wrapping()
    found, expected = (
        estimate(m, Data(X, EDGES), work_qubits=False) for m in (module, module.conv)
    )
    gates = [sum(stage.two_qubit_gates for stage in report.stages) for report in (found, expected)]
    assert gates[0] == gates[1] and module.conv.backend.usage.circuits == 0
    assert found.stages[0].success_probability == pytest.approx(
        expected.stages[0].success_probability
    )


def test_a_module_without_circuits_has_no_cost():
    class Idle(QuantumMethod):
        def forward(self, x):
            return x

    with pytest.raises(ValueError, match="sent no circuit"):
        estimate(Idle(), X)
    with pytest.raises(TypeError, match=r"derive your own module from qgnn\.nn\.QuantumMethod"):
        estimate(torch.nn.Linear(3, 2), X)


class Container(QuantumMethod):
    """Assigns its settings before it has layers, as many constructors do."""

    def __init__(self, inner_backend=None, **settings):
        super().__init__()
        for name, value in settings.items():
            setattr(self, name, value)
        self.layers = torch.nn.ModuleList([Derived(), QGCN(4, 3, 3, ["linear", "classical"])])
        self.layers.extend([QGCN(3, 3, 3, blocks=1), QGCLConv(3, 2, 1, backend=inner_backend)])
        self.double().eval()

    def forward(self, x, edge_index):
        for layer in self.layers:
            x = layer(x, edge_index)
        return x

    @property
    def backends(self):
        return [self.layers[index].backend for index in (0, 2, 3)]


@pytest.mark.sampling
@pytest.mark.parametrize("in_constructor", [False, True])
def test_a_backend_reaches_the_modules_within(in_constructor):
    backend = Simulator(shots=1000)
    module = Container(backend=backend) if in_constructor else Container()
    if not in_constructor:
        module.backend = backend
    clone = copy.deepcopy(module)
    estimate(module, (X, EDGES))
    module(X, EDGES), clone(X, EDGES)
    assert module.backends == [backend] * 3 and backend.usage.circuits == 4 + 1 + 1
    assert clone.backend.usage == backend.usage and clone.backend is not backend
    module.backend = None
    assert module(X, EDGES).equal(module(X, EDGES)) and backend.usage.circuits == 6


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:Readout noise misses")
@pytest.mark.parametrize("in_constructor", [False, True])
def test_settings_reach_the_modules_within(in_constructor):
    settings = {"shots": 1000, "noise": {"readout": 0.1}, "engine": "torchquantum", "seed": 3}
    module = Container(**settings) if in_constructor else Container()
    for name, value in {} if in_constructor else settings.items():
        setattr(module, name, value)
    module(X, EDGES)
    assert module.backends == [module.backend] * 3 and module.backend.usage.shots == 6000
    assert repr(module.backend) == repr(Simulator(**settings)) and module.seed == 3


@pytest.mark.sampling
def test_the_modules_within_share_its_simulator_from_the_start():
    module = Container()
    module(X, EDGES)
    assert module.backend.usage.circuits == 6
    simulator, module.backend = module.backend, Passing()
    module.backend = simulator
    module.backend.shots = 10
    module.seed = 1
    module(X, EDGES)
    assert simulator.usage.shots == 60 and simulator.seed == 1


def test_a_layer_with_settings_keeps_them_and_draws_other_shots():
    module = Container(shots=100, seed=1)
    first, _, stack, last = module.layers
    first.noise = {"readout": 0.1}
    assert module.backend is last.backend is stack.backend is not first.backend
    last.shots, stack.engine = 5, "torchquantum"
    assert [backend.shots for backend in module.backends] == [100, 100, 5]
    for _ in range(2):
        assert len({backend.seed for backend in (module.backend, *module.backends)} - {None}) == 4
        module.seed = 2
    module.shots, module.backend = 7, Simulator()
    module.backend = None
    assert [backend.shots for backend in module.backends] == [7] * 3 and first.noise.readout == 0.1
    last.backend = Simulator()
    with pytest.warns(UserWarning, match="shots does not reach the QGCLConv"):
        module.shots = 8


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore")
def test_it_can_be_compiled_and_pickled():
    module = Container(shots=1000, seed=1)
    clone, compiled = pickle.loads(pickle.dumps(module)), torch.compile(module, backend="eager")
    for x in (X, torch.cat([X, X])):
        assert compiled(x, EDGES).equal(clone(x, EDGES))


@pytest.mark.parametrize("outer", [None, Simulator()])
def test_a_constructor_leaves_a_layer_the_backend_that_it_was_built_with(outer):
    inner = Simulator()
    module = Container(inner, backend=outer)
    module(X, EDGES)
    assert module.backends[2] is inner and (module.backends[0] is outer) == bool(outer)


def test_a_class_attribute_that_hides_a_setting_is_warned_of():
    with pytest.warns(UserWarning, match=r"Assign self\.shots in __init__"):
        type("Mine", (Derived,), {"shots": 10})
    with pytest.raises(TypeError, match=r"as in Simulator\(\)"):
        Derived().backend = Simulator


class WithItsBackend(Derived):
    def __init__(self, in_channels: int, out_channels: int, blocks: int = 1):
        super().__init__(in_channels, out_channels, blocks)
        self.backend = Passing()


@pytest.mark.sampling
def test_the_command_line_takes_a_backend_of_the_users(capsys):
    Path("edges.csv").write_text("source,target\na,b\nb,c\n")
    passing, fit = ["--backend", f"{__name__}.Passing"], ["fit", "-c", config_for("WithItsBackend")]
    for command in (["spectrum", "edges.csv", "-k", "1", *passing], [*fit, *passing], fit):
        assert main([*command, "--shots", "50"]) == 0
        assert "Computed on Passing, with 50 shots per circuit" in capsys.readouterr().out
    assert main([*fit, "--noise", "0.1"]) == 1 and "takes no --noise" in capsys.readouterr().err
    assert main([*fit, "--backend", "no.Such"]) == 1 and "PYTHONPATH" in capsys.readouterr().err


def config_for(kind):
    model = {"network": {"class_path": f"{__name__}.{kind}"}}
    config = {
        "trainer": {"max_epochs": 2},
        "model": {"class_path": "qgnn.training.NodeClassifier", "init_args": model},
        "data": {"class_path": "qgnn.data.NodeDataModule", "init_args": {"dataset": "karate"}},
    }
    Path("mine.yaml").write_text(json.dumps(config))
    return "mine.yaml"


@pytest.mark.sampling
@pytest.mark.parametrize(("kind", "shots"), [("Derived", 34 * 2500), ("Plain", 34 * 100)])
def test_the_command_line_runs_and_counts_it(kind, shots, capsys):
    flags = ["--per-node"] * (kind == "Plain")
    assert main(["fit", "-c", config_for(kind), "--shots", "50", *flags]) == 0
    printed = capsys.readouterr().out
    assert "with 50 shots per circuit" in printed
    assert kind == "Derived" or "Again with 50 shots and per_node=True" in printed
    (checkpoint,) = Path("runs").rglob("last.ckpt")
    assert main(["cost", str(checkpoint), "--json", "cost.json"]) == 0
    assert json.loads(Path("cost.json").read_text())["runs"] == shots


@pytest.mark.sampling
def test_training_asks_for_its_reach_and_its_figures():
    graph, network = planted_communities(30, 0.3, 0.02, 3, val_share=0.2), Plain(30, 3)
    network.backend, trainer = Simulator(shots=10), Trainer(max_epochs=1)
    spent = []
    network.register_forward_hook(lambda module, *_: spent.append(module.backend.shots))
    with pytest.warns(UserWarning, match="up to 5 hops away"):
        trainer.fit(NodeClassifier(network), NodeDataModule(graph, partitions=2))
    events = EventAccumulator(trainer.log_dir).Reload()
    assert [event.value for event in events.Scalars("state/network/final")] == [0, 1]
    assert events.Scalars("rows/network")[0].value > 0
    assert spent.count(None) == 4 and network.backend.shots == 10


@pytest.mark.sampling
def test_a_resumed_fit_draws_the_shots_of_an_unbroken_one():
    graph = planted_communities(12, 0.5, 0.1, 3, val_share=0.3)

    def fitted(epochs, checkpoint=None):
        torch.manual_seed(SEED)
        network, trainer = Plain(12, 3), Trainer(max_epochs=epochs)
        network.backend = Simulator(shots=20, seed=SEED)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trainer.fit(NodeClassifier(network), NodeDataModule(graph), ckpt_path=checkpoint)
        return network.state_dict(), Path(trainer.log_dir, "checkpoints/last.ckpt")

    torch.testing.assert_close(fitted(4, fitted(2)[1])[0], fitted(4)[0], atol=0, rtol=0)
