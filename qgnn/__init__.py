"""Quantum machine learning on graphs.

Start with ``qgnn.nn``, which holds the layers and solvers. The public names are those in each
subpackage's ``__all__``. Importing ``qgnn`` alone loads neither torch nor Qiskit, so that the
command line starts quickly.
"""

from qgnn._support.imports import guard_imports as _guard_imports
from qgnn._support.memory import MemoryLimitError
from qgnn._support.warnings import ConvergenceWarning

__all__ = ["ConvergenceWarning", "MemoryLimitError"]
__version__ = "0.4.0"

_guard_imports()
