"""Refuse what would take a device past its limit in shots or seconds."""

from dataclasses import dataclass

from qgnn.backends._usage import Bill


class BudgetError(ValueError):
    """The next circuits would take a ``QiskitBackend`` past its budget, so none was sent."""


@dataclass(frozen=True)
class Budget:
    """The limits, of which ``spent_elsewhere`` is gone and this process has one of ``shares``."""

    shots: int | None
    seconds: float | None
    spent_elsewhere: Bill
    shares: int = 1

    def check(self, what: str, wanted: Bill, billed: Bill, held: Bill) -> None:
        """``held`` is set aside for jobs that are about to be sent, or that may have been."""
        gone = Bill.total([billed, held, self.spent_elsewhere])
        limits = (
            ("budget", "shots", self.shots, wanted.shots, gone.shots, held.shots),
            ("budget_seconds", "s", self.seconds, wanted.seconds, gone.seconds, held.seconds),
        )
        for name, unit, limit, needed, used, reserved in limits:
            if limit is None or not needed or used + needed <= limit / self.shares * (1 + 1e-12):
                continue
            decimals = int(unit == "s")
            needs, left, whole, aside = (
                f"{amount:,.{decimals}f}"
                for amount in (needed, max(limit / self.shares - used, 0), limit, reserved)
            )
            share = f"this process's share, one of {self.shares}, of " * (self.shares > 1)
            doubt = (
                f" That sets {aside} aside for planned jobs, and any that may have been sent."
                * bool(reserved)
            )
            raise BudgetError(
                f"{what} would take {needs} {unit}, and {left} are left of {share}the budget of "
                f"{whole}.{doubt} Raise {name}, or use fewer shots."
            )
