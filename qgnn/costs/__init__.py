"""What a whole job would cost on a quantum computer, stage by stage."""

from qgnn.costs._estimate import estimate
from qgnn.costs._report import CostReport, StageCost

__all__ = ["CostReport", "StageCost", "estimate"]
