"""What a runner runs."""

from typing import Any, Protocol

Result = dict[str, Any]
WEIGHTS = "weights"


class Work(Protocol):
    """One fit, or any other piece of work that does not depend on the process that runs it."""

    @property
    def key(self) -> str:
        """A hexadecimal digest of all that the result depends on."""

    @property
    def kind(self) -> str:
        """Works of one kind take about equally long."""

    def __call__(self) -> Result:
        """Return plain JSON values. The optional entry ``"weights"`` holds bytes."""
