from pathlib import Path

import numpy as np
import pytest

from qgnn.operators import block_encode, load_encoding, normalized_adjacency
from tests.helpers import paper_example, qiskit_block, weighted_graph

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("pauli", {"form": "hadamard", "threshold": 0.05}),
        ("permutation", {"max_residual": 0.1}),
        ("walk", {}),
        ("search", {"population": 8, "generations": 2}),
    ],
)
def test_round_trip(method, options):
    saved = block_encode(normalized_adjacency(weighted_graph(6, 0)), method, **options)
    saved.save("encoding")
    loaded = load_encoding("encoding")
    assert (loaded.alpha, loaded.residual) == (saved.alpha, saved.residual)
    assert loaded.to_qiskit() == saved.to_qiskit()
    if method == "search":
        assert np.array_equal(loaded.front.objectives, saved.front.objectives)


def test_a_tilde_means_the_home_folder_when_saving_and_when_loading(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    block_encode(paper_example(), "pauli").save("~/a.npz")
    assert load_encoding("~/a.npz").method == "pauli"


@pytest.mark.parametrize("method", ["pauli", "permutation", "walk", "search"])
def test_files_of_format_1_open(method):
    encoding = load_encoding(STORED / f"encoding_v1_{method}.npz")
    block = encoding.alpha * qiskit_block(encoding.to_qiskit())
    np.testing.assert_allclose(block, normalized_adjacency(paper_example()).toarray(), atol=1e-9)
    assert (encoding.front is not None) == (method == "search")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"qgnn_encoding_version": 2}, "version 2.*Upgrade"),
        ({"images": np.zeros((4, 8), dtype=int)}, "not a permutation"),
        ({"weights": np.full(4, np.nan)}, "weights"),
        ({"which": np.full(4, 9)}, "which"),
        ({"weights": np.array([object()])}, "damaged"),
    ],
)
def test_altered_files_are_refused(change, message):
    block_encode(paper_example(), "permutation").save("a.npz")
    np.savez("b.npz", **{**np.load("a.npz"), **change})
    with pytest.raises(ValueError, match=message):
        load_encoding("b.npz")


@pytest.mark.parametrize("kept", [0, 10, 500])
def test_truncated_files_are_refused(kept):
    block_encode(paper_example(), "pauli").save("a.npz")
    Path("a.npz").write_bytes(Path("a.npz").read_bytes()[:kept])
    with pytest.raises(ValueError, match="not a saved block encoding, or is damaged"):
        load_encoding("a.npz")


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    block_encode(paper_example(), "pauli").save("a.npz")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        block_encode(paper_example(), "permutation").save("a.npz")
    assert load_encoding("a.npz").method == "pauli"
    assert [path.name for path in Path().iterdir()] == ["a.npz"]
