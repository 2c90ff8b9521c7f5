"""What a whole job would cost on a quantum computer, stage by stage."""

from qgnn.costs._estimate import estimate
from qgnn.costs._report import CostOptions, CostReport, StageCost

__all__ = ["CostOptions", "CostReport", "StageCost", "estimate"]
