import numpy as np
import pytest
import torch

from qgnn import baselines
from qgnn.data import planted_communities
from qgnn.nn import QuantumClassifier, VariationalEigenmap
from tests.helpers import (
    aer_state,
    assert_counts_match,
    assert_same_loss_and_gradient,
    weighted_graph,
)
from tests.sampling import fixed_input


@pytest.mark.parametrize("communities", [2, 3, 4])
def test_it_classifies_as_well_as_logistic_regression(communities):
    graph = planted_communities(48, 0.7, 0.03, communities)
    embedding = VariationalEigenmap(graph, 4).fit()
    quantum = QuantumClassifier(embedding, communities).fit(graph.y, graph.train_mask).predict()
    classical = baselines.logistic_regression(embedding(), graph.y, graph.train_mask)
    errors = [
        (np.array(labels) != graph.y.numpy())[graph.test_mask].sum()
        for labels in (quantum.tolist(), classical)
    ]
    assert errors[0] <= errors[1] + 1 <= 2


@pytest.mark.parametrize("options", [{}, {"reference": 0.0}, {"ansatz": "ring"}])
@pytest.mark.parametrize("ansatz", ["tree", "layered", "ring"])
def test_probabilities_are_those_of_the_exported_circuit(options, ansatz):
    embedding = VariationalEigenmap(weighted_graph(6, 1, 0.8), 4, ansatz=ansatz)
    classifier = QuantumClassifier(embedding, 3, 2, **options)
    torch.nn.init.normal_(classifier.log_weights)
    joint = (abs(aer_state(classifier.to_qiskit())) ** 2).reshape(4, -1, 8).sum(1)[:3, :6]
    np.testing.assert_allclose((joint / joint.sum(0)).T, classifier().detach(), atol=1e-5)
    assert_counts_match(classifier.resources(), classifier.to_qiskit(), classifier.to_qiskit(True))


def test_coordinates_that_say_nothing_of_the_class_fade():
    graph = planted_communities(32, 0.7, 0.05)
    classifier = QuantumClassifier(VariationalEigenmap(graph, 4).fit())
    weights = classifier.fit(graph.y, graph.train_mask).log_weights.exp()
    assert weights[1:4].max() < 0.3 * weights[0]


def test_the_step_of_lowest_validation_loss_is_kept():
    graph = planted_communities(16)
    # Wrong labels on the validation nodes make an early step the best.
    y, eigenmap = torch.where(graph.test_mask, 1 - graph.y, graph.y), VariationalEigenmap(graph, 2)
    losses = []
    for held_out in (graph.test_mask, None):
        # A start that happens to fit the training labels has no such step.
        with fixed_input():
            classifier = QuantumClassifier(eigenmap.fit())
        classifier.fit(y, graph.train_mask, held_out, steps=40)
        losses.append(classifier.loss(y, graph.test_mask))
    assert losses[0] < 0.5 * losses[1]


def test_the_task_loss_reaches_the_embedding_and_ignores_unlabelled_nodes():
    graph = planted_communities(12)
    classifier = QuantumClassifier(VariationalEigenmap(graph, 2).fit())
    loss = classifier.loss(graph.y, graph.train_mask)
    assert loss == classifier.loss(torch.where(graph.train_mask, graph.y, -1), graph.train_mask)
    loss.backward()
    assert all(parameter.grad.abs().max() > 1e-4 for parameter in classifier.parameters())


def test_bad_labels_are_refused():
    classifier = QuantumClassifier(VariationalEigenmap(weighted_graph(4, 1, 1.0), 1))
    with pytest.raises(ValueError, match="each of the 4 nodes"):
        classifier.fit([0, 1])
    with pytest.raises(ValueError, match="from 0 to 1"):
        classifier.fit([0, 1, 2, 0])
    with pytest.raises(TypeError, match="VariationalEigenmap itself"):
        QuantumClassifier(torch.eye(4))


def test_gate_by_gate_gives_the_same_loss_and_gradient():
    slow, fused = (
        QuantumClassifier(
            VariationalEigenmap(weighted_graph(6, 1, 0.8), 2, engine=engine), 3, 2, engine=engine
        )
        for engine in ("torchquantum", "fused")
    )
    torch.nn.init.normal_(fused.log_weights)
    assert_same_loss_and_gradient(slow, fused, [0, 1, 2, 0, 1, 2])
