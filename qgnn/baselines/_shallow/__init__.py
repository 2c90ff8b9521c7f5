"""The baselines of a comparison that are not neural networks."""

from qgnn.baselines._shallow.base import Shallow
from qgnn.baselines._shallow.counts import Counts
from qgnn.baselines._shallow.fingerprints import Fingerprints
from qgnn.baselines._shallow.links import Neighbourhoods
from qgnn.baselines._shallow.nodes import LabelPropagation, PropagatedFeatures
from qgnn.baselines._shallow.subtrees import SubtreeKernel

SHALLOW: dict[str, type[Shallow]] = {
    "wl-kernel": SubtreeKernel,
    "fingerprints": Fingerprints,
    "counts": Counts,
    "label-propagation": LabelPropagation,
    "propagated-features": PropagatedFeatures,
    "neighbourhoods": Neighbourhoods,
}

__all__ = ["SHALLOW", "Shallow"]
