"""The base of all DataModules."""

from typing import Any

from lightning import LightningDataModule

from qgnn._support.inherited import AroundInherited
from qgnn._support.warnings import warn


class DataModule(LightningDataModule):
    """A DataModule whose arguments, which may be whole graphs, stay out of checkpoints."""

    @AroundInherited
    def load_from_checkpoint(cls: Any, inherited: Any, *args: Any, **kwargs: Any) -> Any:
        # A user's subclass may store its arguments.
        if cls.__module__.startswith("qgnn.") and "dataset" not in kwargs:
            warn(
                f"A checkpoint does not restore a {cls.__name__}, so this one serves the default "
                "data set. Build it with the same arguments as in training."
            )
        return inherited(*args, **kwargs)
