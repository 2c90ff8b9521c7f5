"""The ``qgnn`` command."""

from qgnn.cli._main import main

__all__ = ["main"]
