"""The Lightning tasks on an accelerator, against the same runs on the CPU."""

import networkx as nx
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch_geometric.data import Data
from torch_geometric.utils import from_networkx

from qgnn.data import GraphDataModule, LinkDataModule, NodeDataModule, UnlabelledDataModule
from qgnn.nn import QGCN, QSC, GraphCircuitNet, VariationalEigenmap
from qgnn.training import (
    ClusteringTask,
    EmbeddingClassifier,
    GraphClassifier,
    GraphRegressor,
    LinkPredictor,
    NodeClassifier,
    NodeRegressor,
    Trainer,
    VariationalTask,
)
from tests.accelerator import pretend
from tests.accelerator.devices import (
    DOUBLE,
    PRECISIONS,
    SINGLE_ONLY,
    assert_same,
    case,
    on_accelerator,
)
from tests.sampling import fixed_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class PretendAccelerator(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's accelerator would refuse any other device."""


def trainer_on(device, **options):
    if torch.device(device).type == pretend.NAME:
        options |= {"accelerator": PretendAccelerator(), "strategy": SingleDeviceStrategy(device)}
    else:
        options["accelerator"] = torch.device(device).type
    return Trainer(max_epochs=2, enable_progress_bar=False, **options)


def nodes(y, **options):
    edges = from_networkx(nx.barbell_graph(5, 2)).edge_index
    return NodeDataModule(Data(torch.randn(12, 3), edges, y=y), val_share=0.3, **options)


def links(**attributes):
    edges = from_networkx(nx.circulant_graph(12, [1, 2])).edge_index
    return LinkDataModule(Data(torch.randn(12, 3), edges, **attributes))


def graphs(targets):
    edges = from_networkx(nx.path_graph(3)).edge_index
    listed = [Data(torch.randn(3, 3), edges, y=y[None]) for y in targets]
    return GraphDataModule(listed, batch_size=4, folds=3)


def network(outputs):
    return QGCN(3, 3, outputs, dropout=0, blocks=1)


CLASSES = torch.arange(12) // 6
TASKS = {
    "node classes": lambda: (NodeClassifier(network(2), consistency=1), nodes(CLASSES)),
    "node AUC": lambda: (NodeClassifier(network(2)), nodes(CLASSES, metric="auc")),
    "sparse": lambda: (NodeClassifier(network(2)), nodes(CLASSES, sparse_features=True)),
    "partitions": lambda: (NodeClassifier(network(2)), nodes(CLASSES, partitions=2)),
    "node numbers": lambda: (NodeRegressor(network(1)), nodes(torch.randn(12).double())),
    "links": lambda: (LinkPredictor(network(2)), links()),
    "edge numbers": lambda: (LinkPredictor(network(2)), links(edge_label=torch.randn(48))),
    "graph classes": lambda: (GraphClassifier(network(2)), graphs(CLASSES)),
    "graph labels": lambda: (
        GraphClassifier(network(2), pooling="max"),
        graphs(torch.stack([CLASSES, torch.arange(12) % 2], 1).float()),
    ),
    "graph numbers": lambda: (
        GraphRegressor(GraphCircuitNet(3, 2, 0, 1, circuits=1), pooling=None),
        graphs(torch.randn(12, 2).double()),
    ),
    "clustering": lambda: (ClusteringTask(QSC(2)), UnlabelledDataModule("karate")),
    "points": lambda: (ClusteringTask(QSC(2)), UnlabelledDataModule("moons", num_points=32)),
}
QUICK = "node AUC", "graph numbers"


def embedded():
    data = nodes(CLASSES)
    return EmbeddingClassifier(VariationalEigenmap(nx.barbell_graph(5, 2), 1, seed=1), 2, 1), data


def variational():
    data = UnlabelledDataModule("karate")
    return VariationalTask(VariationalEigenmap(data.data, 1, seed=1), 3), data


NEED_DOUBLE = {"embedding": embedded, "variational": variational}


def run(name, device, **options):
    with fixed_input():
        task, data = (TASKS | NEED_DOUBLE)[name]()
    seen = set()
    for part in task.children():
        part.register_forward_pre_hook(lambda *_: seen.add(task.device.type))
    trainer = trainer_on(device, **options)
    with fixed_input():
        trainer.fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    batches = trainer.predict(task, data)
    predictions = batches[0][1] if isinstance(task, LinkPredictor) else torch.cat(batches)
    assert seen == {torch.device(device).type}
    return scores | {"predictions": predictions.numpy(force=True)}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *(
            case(name, dtype, is_quick=dtype == torch.float32 and name in QUICK)
            for name in TASKS
            for dtype in PRECISIONS
        ),
        *(case(name, dtype, is_quick=False) for name in NEED_DOUBLE for dtype in DOUBLE),
    ],
    ids=str,
)
@on_accelerator
def test_a_task_scores_as_on_the_cpu(name, dtype, device):
    """The tasks are in single precision. ``dtype`` is the finest that the pretend device has."""
    options = {"logger": False, "enable_checkpointing": False}
    assert_same(run(name, device, **options), run(name, "cpu", **options), device, 2e-3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
@pytest.mark.parametrize("name", ["node classes", "graph numbers"])
@on_accelerator
def test_a_logged_run_resumes_from_its_checkpoint(name, dtype, device):
    run(name, device, version=0)
    task, data = TASKS[name]()
    trainer = trainer_on(device)
    trainer.fit_loop.max_epochs = 3
    trainer.fit(task, data, ckpt_path="runs/qgnn/version_0/checkpoints/last.ckpt")
    assert trainer.current_epoch == 3


@pytest.mark.parametrize("dtype", SINGLE_ONLY, ids=str)
@pytest.mark.parametrize("name", NEED_DOUBLE)
@on_accelerator
def test_a_task_that_needs_double_precision_says_so(name, dtype, device):
    with pytest.raises(TypeError, match="Keep this module on the CPU"):
        run(name, device, logger=False)
