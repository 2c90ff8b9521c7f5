import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from qgnn.operators._adjacency import Adjacency

EDGES = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 2]])


@pytest.mark.parametrize("single_use", [False, True])
@pytest.mark.parametrize("varied", [0, 1], ids=["weights", "x"])
def test_forward_mode_follows_the_product(varied, single_use):
    def dense(weights, x):
        return torch.zeros(3, 3).index_put(tuple(EDGES.flip(0)), weights) @ x

    def sparse(weights, x):
        return Adjacency(EDGES, weights, 3, single_use) @ x

    given = [torch.rand(4), torch.rand(3, 2)]
    with forward_ad.dual_level():
        given[varied] = forward_ad.make_dual(given[varied], torch.rand_like(given[varied]))
        found, expected = (forward_ad.unpack_dual(f(*given)).tangent for f in (sparse, dense))
    assert_close(found, expected)
