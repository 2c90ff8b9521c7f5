"""Why Thabet and Hullo's circuit depends on the node numbering, as docs/papers.md explains.

Each statement is an identity that holds for any graph or any angles, so no test needs a seed.
"""

import importlib
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Statevector

from qgnn.data import planted_communities
from qgnn.nn import QuantumClassifier, VariationalEigenmap
from qgnn.operators import laplacian
from tests.sampling import SEED

SHUFFLED = planted_communities(32, seed=SEED)
ORDERED = SHUFFLED.subgraph(SHUFFLED.y.argsort(stable=True))
TOP_BIT = torch.arange(32) // 16
pytestmark = pytest.mark.filterwarnings("ignore:.*(connected|converged):UserWarning")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "train")
    return importlib.import_module("thabet_numbering")


def papers_circuit(graph, angles):
    """Return the eigenmap with ``angles`` ``[layers + 1, 7]``, where wires 0 and 1 are ancillas."""
    form = {"ansatz": "thabet-hullo", "layers": len(angles) - 1, "drop_first": False}
    eigenmap = VariationalEigenmap(graph, 4, None, **form)
    eigenmap.ansatz.angles.detach().copy_(angles.view(1, -1))
    return eigenmap


def plus_states(wires):
    """Return angles that put ``wires`` in |+⟩ before the CNOTs, which leave such a target alone."""
    angles = torch.zeros(2, 7).double()
    angles[0, wires] = math.pi / 2
    return angles


@pytest.mark.parametrize("layers", [1, 2])
def test_qgnn_qiskit_and_the_script_agree_on_the_circuit(layers, script):
    angles = 2 * math.pi * torch.rand(layers + 1, 7).double()
    eigenmap, state = papers_circuit(SHUFFLED, angles), script.embed(angles)
    circuit = real_amplitudes(7, "linear", layers).assign_parameters(angles.flatten().tolist())
    np.testing.assert_allclose(Statevector(circuit.reverse_bits()), state.flatten(), atol=1e-12)
    np.testing.assert_allclose(eigenmap.state().detach(), state, atol=1e-12)
    matrix = torch.from_numpy(laplacian(SHUFFLED).toarray())
    assert eigenmap.loss().item() == pytest.approx(script.cost(state[None, None], matrix).item())


def test_one_layer_holds_only_two_independent_vectors():
    """One CNOT joins the ancillas to the nodes, and it can at most double the rank."""
    state = papers_circuit(SHUFFLED, 2 * math.pi * torch.rand(2, 7).double()).state()
    assert torch.linalg.svdvals(state)[2] < 1e-12


def test_the_cost_is_lowest_where_all_nodes_look_alike():
    """The cost is never negative, so zero is its minimum."""
    eigenmap = papers_circuit(ORDERED, plus_states([2, 3, 4, 5, 6]))
    assert eigenmap.loss().item() == pytest.approx(0, abs=1e-12)
    probabilities = QuantumClassifier(eigenmap)()
    torch.testing.assert_close(probabilities, probabilities[:1].expand(32, 2))


def test_one_cnot_copies_the_top_bit_whatever_the_graph():
    """The state is |0⟩|nodes 0 to 15⟩ + |1⟩|nodes 16 to 31⟩. Its cost counts the edges between."""
    for graph in (ORDERED, SHUFFLED):
        eigenmap = papers_circuit(graph, plus_states([1, 3, 4, 5, 6]))
        expected = torch.nn.functional.one_hot(TOP_BIT, 4).T.double() / 32**0.5
        torch.testing.assert_close(eigenmap.state(), expected)
        sources, targets = TOP_BIT[graph.edge_index]
        assert eigenmap.loss().item() == pytest.approx((sources != targets).sum().item() / 32)
    assert torch.equal(ORDERED.y, TOP_BIT)


def test_the_script_prints_every_row(script, monkeypatch, capsys):
    minimise = script.minimise
    monkeypatch.setattr(script, "minimise", lambda loss, starts, _: minimise(loss, starts, 1))
    monkeypatch.setattr(script, "save", lambda *_: None)
    monkeypatch.setattr(sys, "argv", ["script", "--seeds", "1", "--p-out", "0.05"])
    script.main()
    assert len(re.findall(r"all pairs, trained +\d", capsys.readouterr().out)) == 2
