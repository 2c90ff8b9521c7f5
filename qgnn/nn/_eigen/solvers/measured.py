"""Solve an eigenproblem from counts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from qgnn._support.messages import Message
from qgnn.backends._rehearsal import begin_fit, steps
from qgnn.backends._spending import require_budget_for
from qgnn.circuits._amplitudes import pad_to
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.derivative_free import REPORT_CHEAP_STEPS_EVERY
from qgnn.nn._eigen.solvers.first_order import REPORT_EVERY, Objective, Steps, value_and_gradient
from qgnn.nn._eigen.solvers.measured_steps import FIRST_CHECK, MOST_STEPS, Descent, checkpoints
from qgnn.nn._eigen.solvers.measurement import Meter, meter_for
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS, Settings, steps_on_values
from qgnn.nn._eigen.solvers.one_register import RegisterSolver
from qgnn.nn._eigen.solvers.probes import MeasurementPlan, Probe, plan_for
from qgnn.nn._eigen.solvers.problem import History, Options
from qgnn.nn._eigen.solvers.verdict import Judge, overlap_checks
from qgnn.sim._engines.outcomes import unit_rows

# Newton's method measures size²/2 elements in each step.
_LARGEST_FOR_NEWTON = 64
# Measuring a vector or its residual takes this many times the shots of a training step, so that
# sampling error does not hide the error of the fit.
_REPEATS = 8
_FIRST_CHECK_ON_VALUES = 200


class MeasuredSolver(RegisterSolver):
    def optimizer(self, name: str) -> str:
        on_tree = self.problem.on_tree
        # A line search needs exact values, which a backend can have without taking shortcuts.
        off_tree = "lbfgs" if self.backend.capabilities.is_exact else "adam"
        if name == "auto":
            small = self.problem.second_order and self.problem.size <= _LARGEST_FOR_NEWTON
            tree_optimizer = "newton" if small else "natural"
            return tree_optimizer if on_tree else off_tree
        if (name == "lbfgs" and name != off_tree) or (name in FIRST_CHECK and not on_tree):
            where = "" if name == "lbfgs" else " on this ansatz"
            raise ValueError(
                Message(
                    "`optimizer={!r}` needs exact values{}. With shots or noise, use 'adam', "
                    "'adagrad', 'spsa', 'cobyla' or 'nelder-mead', or use 'natural' or 'newton' "
                    "with the tree ansatz.",
                    name,
                    where,
                )
            )
        return name

    def loss(self) -> Tensor:
        return self._meter.cost(self.trial.vector())[0]

    def vectors(self) -> Tensor:
        return self._meter.states(self.problem.size, _REPEATS)

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        # As many shots as one step of the natural gradient takes.
        return self._meter.eigenvalues(2 * self.problem.size)

    def residuals(self) -> Tensor:
        states = self._tree_states(self.problem.size)
        gradients = self._plain_probe(states).gradients(states, _REPEATS)[1]
        return gradients.squared_length().value.sqrt()

    def largest_overlap(self) -> float:
        states = self._tree_states(self.problem.size)
        probe = self._plain_probe(states)
        return overlap_checks(probe, states, self.problem.known, _REPEATS)[1] ** 0.5

    def fit(self, starts: Tensor, options: Options, history: History) -> str | None:
        name = options.optimizer
        usual_limit = MOST_STEPS.get(name, OPTIMIZERS[name])
        limit = usual_limit if options.max_steps is None else options.max_steps
        settings = Settings(name, limit, options.tol or 0, options.lr, options.progress)
        judge = self._judge(name if name in FIRST_CHECK else "natural", options.tol)
        descend = self._on_tree if name in FIRST_CHECK else self._on_values
        with settings.bar() as bar:
            for step, rounds in descend(starts, settings):
                verdict = judge(self._tree_states(self.trial.width, rounds), rounds)
                energy = self.problem.sign * float(verdict.energies.mean())
                figures = {"orthogonality": verdict.overlap, "residual": verdict.residual}
                history.append({"step": step, "energy": energy, **figures})
                bar.update(step - bar.n)
                if verdict.is_final:
                    break
        return verdict.doubt

    def _on_tree(self, starts: Tensor, settings: Settings) -> Iterator[tuple[int, int]]:
        """Train the angles, and pause for each check.

        Yield the step, and how many steps' worth of shots the check should take.
        """
        states = self._tree.states(self._best(starts)[0])
        descent = Descent(settings.optimizer, self._deflated, states, self._rate(settings.lr))
        for step in checkpoints(FIRST_CHECK[settings.optimizer], settings.max_steps):
            try:
                descent.advance(step)
            finally:
                # Keep the progress so far, even if a job fails or the budget runs out.
                self.trial.assign(self._tree.angles_of(descent.result))
            yield step, max(1, step // (4 if settings.optimizer == "natural" else 1))

    def _on_values(self, starts: Tensor, settings: Settings) -> Iterator[tuple[int, int]]:
        """As :meth:`_on_tree`, for an optimiser that needs only the cost and its gradient."""

        def objective(values: Tensor) -> Tensor:
            return self._meter.cost(values) / self.problem.cost.scale

        def within_budget(values: Tensor) -> Tensor:
            # Do not pay for a value unless the budget also covers its gradient.
            if values.requires_grad:
                require_budget_for(
                    self.backend, lambda: value_and_gradient(objective, values), "A step"
                )
            return objective(values)

        descend = _quoted_steps if begin_fit() else steps_on_values
        step, checked, angles = 0, 0, starts
        for step, angles in descend(within_budget, starts, settings) if starts.shape[-1] else ():
            is_due = step >= max(_FIRST_CHECK_ON_VALUES, 2 * checked)
            self.trial.assign(self._best(angles, _REPEATS if is_due else 1)[0])
            if is_due:
                checked = step
                yield step, _rounds_on_values(step)
        if checked < step or not step:
            self.trial.assign(self._best(angles, _REPEATS)[0])
            yield step, _rounds_on_values(step)

    def _best(self, angles: Tensor, repeats: int = 1) -> Tensor:
        if len(angles) == 1:
            return angles
        return angles[int(self._meter.cost(angles, repeats).argmin())][None]

    def _judge(self, optimizer: str, tol: float | None) -> Judge:
        cost, tree = self.problem.cost, self._tree

        def guard_at(others: Callable[[], Tensor]) -> Descent:
            def probe_at(_: Tensor) -> Probe:
                return self._probe(others(), cost.known.new_ones(1, self.trial.count))

            start = self._random_state(tree)
            return Descent(optimizer, probe_at, start, self._rate(None))

        room = self.trial.count + len(cost.known) < self.problem.size
        guard = guard_at if room else None
        return Judge(
            self._deflated, guard, cost.known, cost.observable, tol, cost.relative, optimizer
        )

    def _deflated(self, states: Tensor) -> Probe:
        """State i sees H, plus the penalty on the known states and on those before it."""
        count = len(states)
        return self._probe(states[:-1], states.real.new_ones(count, count - 1).tril(-1))

    def _probe(self, partners: Tensor, weights: Tensor) -> Probe:
        cost = self.problem.cost
        targets = torch.cat([cost.known.to(partners), partners])
        weights = torch.cat([weights.new_ones(len(weights), len(cost.known)), weights], 1)
        plan = self._plan.plus_projectors(targets, cost.factor * weights)
        return Probe(self.backend, self._tree, plan)

    def _plain_probe(self, states: Tensor) -> Probe:
        tree = Tree(self.problem.size, states.is_complex())
        return Probe(self.backend, tree, plan_for(self.problem.matrix.matrix))

    def _tree_states(self, size: int, rounds: int = _REPEATS) -> Tensor:
        """A tree's states follow from its angles. Any other ansatz needs tomography."""
        if self.problem.on_tree:
            return self.trial.states(self.trial.vector())[0]
        states = self._meter.states(size, rounds * size)
        # If the counts give no state, substitute |0⟩, which then fails the checks.
        empty = ~states.any(-1, keepdim=True)
        return states + pad_to(empty.to(states), size)

    def _random_state(self, tree: Tree) -> Tensor:
        dtype = torch.complex128 if tree.phases else torch.float64
        state = torch.randn(1, tree.size, generator=self.generator, dtype=dtype)
        return unit_rows(state).to(self.trial.vector().device)

    def _rate(self, lr: float | None) -> float:
        return (lr or 1.0) / self.problem.cost.scale

    @cached_property
    def _meter(self) -> Meter:
        return meter_for(self.problem, self.backend)

    @cached_property
    def _tree(self) -> Tree:
        return getattr(self.trial, "tree", None) or Tree(self.trial.width, not self.trial.is_real)

    @cached_property
    def _plan(self) -> MeasurementPlan:
        padded = self.problem.cost.observable.padded(2**self._tree.n_wires)
        return plan_for(padded.matrix, self.problem.measurement)


def _quoted_steps(objective: Objective, starts: Tensor, settings: Settings) -> Steps:
    """For a quote: rehearse one step, count it for all, and yield as the optimiser would."""
    has_gradient = settings.optimizer in ("adam", "adagrad")
    for _ in steps(settings.max_steps):
        list(steps_on_values(objective, starts, replace(settings, max_steps=1)))
    every = REPORT_EVERY if has_gradient else REPORT_CHEAP_STEPS_EVERY
    for step in (*range(every, settings.max_steps, every), settings.max_steps):
        yield step, starts


def _rounds_on_values(step: int) -> int:
    return min(max(1, step // 4), 100)
