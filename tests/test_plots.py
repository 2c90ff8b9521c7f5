import numpy as np
import torch

from qgnn.plots import plot_embeddings


def test_a_modules_output_and_arrays_of_names_are_drawn():
    points = torch.rand(3, 2, requires_grad=True)
    names, axis_labels = np.array(["a", "b", "c"]), np.array(["x", "y"])
    (axes,) = plot_embeddings({"": points}, names=names, axis_labels=axis_labels).axes
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), points.detach())
    assert [text.get_text() for text in axes.texts] == ["a", "b", "c"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")
