"""Torch's gradient-based optimisers, applied to the sum of the restarts' costs."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

Objective = Callable[[Tensor], Tensor]
# Each optimiser yields the number of steps so far and the angles, often enough to stop in time.
Steps = Iterator[tuple[int, Tensor]]
REPORT_EVERY = 10


def descend(name: str, objective: Objective, angles: Tensor, max_steps: int, lr: float) -> Steps:
    angles = angles.clone().requires_grad_()
    kind = torch.optim.Adam if name == "adam" else torch.optim.Adagrad
    optimizer = kind([angles], lr=lr)
    for step in range(1, max_steps + 1):
        if name == "adam":
            # At a constant learning rate, Adam would keep oscillating about the minimum.
            optimizer.param_groups[0]["lr"] = lr * min(1, 2 * (max_steps - step + 1) / max_steps)
        angles.grad = value_and_gradient(objective, angles)[1]
        optimizer.step()
        if step % REPORT_EVERY == 0 or step == max_steps:
            yield step, angles.detach()


def lbfgs(objective: Objective, angles: Tensor, max_steps: int) -> Steps:
    angles = angles.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [angles],
        max_eval=25 * REPORT_EVERY,
        tolerance_grad=0,
        tolerance_change=1e-14,
        history_size=30,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        # torch skips its update when s·y < 1e-10, whatever the cost's scale, so scale the cost up.
        values, angles.grad = value_and_gradient(lambda a: 1e8 * objective(a), angles)
        return values.sum()

    for done in range(0, max_steps, REPORT_EVERY):
        before = angles.detach().clone()
        optimizer.param_groups[0]["max_iter"] = count = min(REPORT_EVERY, max_steps - done)
        optimizer.step(closure)
        yield done + count, angles.detach()
        if torch.equal(before, angles):
            return


def value_and_gradient(objective: Objective, angles: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        angles = angles.detach().requires_grad_()
        values = objective(angles)
        return values.detach(), torch.autograd.grad(values.sum(), angles)[0].contiguous()
