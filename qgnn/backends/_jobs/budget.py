"""Refuse what would take a device past its limit in shots or seconds."""

from dataclasses import dataclass

from qgnn._support.messages import Message, option
from qgnn.backends._usage import Bill


class BudgetError(ValueError):
    """Circuits would take a backend past its budget, so none of them was sent.

    Raise the backend's ``budget`` or ``budget_seconds``, or use fewer shots, and call again.
    """


@dataclass(frozen=True)
class Budget:
    """A backend's limits in shots and seconds.

    ``spent_elsewhere`` counts against them although the journal does not hold it. They are divided
    into ``n_parts`` equal parts, of which this process may spend one. ``n_workers`` processes
    spend from that part at once.
    """

    shots: int | None
    seconds: float | None
    spent_elsewhere: Bill
    n_parts: int = 1
    n_workers: int = 1

    def check(self, what: str, wanted: Bill, billed: Bill, held: Bill) -> None:
        """``held`` is set aside for jobs that are about to be sent, or that may have been."""
        if not wanted.shots:
            return
        gone = Bill.total([billed, held, self.spent_elsewhere])
        limits = (
            ("budget", "shots", self.shots, wanted.shots, gone.shots, held.shots),
            ("budget_seconds", "s", self.seconds, wanted.seconds, gone.seconds, held.seconds),
        )
        for name, unit, limit, needed, used, reserved in limits:
            if limit is None or used + needed <= limit / self.n_parts * (1 + 1e-12):
                continue
            decimals = 1 if unit == "s" else 0
            needs, left, whole, aside = (
                f"{amount:,.{decimals}f}"
                for amount in (needed, max(limit / self.n_parts - used, 0), limit, reserved)
            )
            budget = f"the budget of {whole}"
            if self.n_parts > 1:
                budget = f"this process's part (one of {self.n_parts}) of {budget}"
            text = f"{what} would take {needs} {unit}, and {left} are left of {budget}."
            if reserved:
                text += (
                    f" The budget sets {aside} aside for jobs that are planned or may have been "
                    "sent."
                )
            raise BudgetError(Message("{} Raise {}, or use fewer shots.", text, option(name)))

    def seconds_left(self, billed: Bill, held: Bill) -> float:
        """Return this process's share of the time by which jobs may overrun their estimates."""
        assert self.seconds is not None
        gone = Bill.total([billed, held, self.spent_elsewhere])
        return (self.seconds / self.n_parts - gone.seconds) / self.n_workers
