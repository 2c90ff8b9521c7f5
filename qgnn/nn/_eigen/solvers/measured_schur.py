"""True eigenvalues of a matrix that is not Hermitian, from counts.

⟨A⟩ is measured as its Hermitian and anti-Hermitian parts. So are the matrix elements G of A in the
basis of a tree state ψ and its tangents. With λ = G_00, the residual after a step z along the
tangents is about

    r + (T - λ)·z,   r = G[1:, 0],   T = G[1:, 1:],

and the Gauss-Newton step minimises its length. The steps of the solver are:

1. Converge on any eigenvector q, and measure its eigenvalue.
2. Add β·|q⟩⟨q| to A, which is measured by unpreparing q. That moves this eigenvalue out of the
   spectrum and leaves the others (Wielandt's deflation). Repeat until all are known.
3. For each wanted eigenvalue, find its eigenvector of A itself.
4. Bound that eigenvalue's error by its residual times its condition number, computed from G.

Unlike ``schur``, this solver drops no edges and does not orthogonalise vectors.
"""

from functools import cached_property

import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn.backends._rehearsal import begin_fit, quoting_upper_bound, steps
from qgnn.nn._eigen.solvers.measured import MeasuredSolver
from qgnn.nn._eigen.solvers.measured_steps import along
from qgnn.nn._eigen.solvers.measurement import Meter
from qgnn.nn._eigen.solvers.minimise import Settings
from qgnn.nn._eigen.solvers.probes import MeasuredValue, MeasurementPlan, Probe, plan_for
from qgnn.nn._eigen.solvers.problem import History, Options
from qgnn.nn._eigen.solvers.schur import ascending
from qgnn.nn._eigen.solvers.verdict import device_doubt, overlap_checks, residual_doubt
from qgnn.sim._engines.outcomes import squared, unit_rows

_MOST_STEPS = 30
_SHIFT = 3.0
_FINAL_REPEATS = 16
# The error allowed in an eigenvalue, as a fraction of the spectrum's width.
_MOST_ERROR = 0.05
# If preparing and unpreparing a start has a lower fidelity, no eigenvector will pass its check.
_LEAST_START_FIDELITY = 0.95


class MeasuredDirectedSolver(MeasuredSolver):
    def optimizer(self, name: str) -> str:
        if name not in ("auto", "newton") or not self.problem.on_tree:
            raise ValueError(
                "With shots or noise, a matrix that is not symmetric needs the tree ansatz and "
                "Newton's method. Leave ansatz, layers and optimizer unset."
            )
        return "newton"

    def loss(self) -> Tensor:
        """Return Σ ⟨A†A⟩ - |⟨A⟩|². The two factors of the square are measured independently."""
        matrix, values = self.problem.lowest.matrix, self.trial.vector()
        meter, normal = Meter(self.problem, self.backend), sp.csr_array(matrix.conj().T @ matrix)
        plans = self._plan, self._plan, plan_for(normal)
        first, second, square = meter.expectations(values, plans)
        return (square - first * second.conj()).real.sum()

    def fit(self, starts: Tensor, options: Options, history: History) -> str | None:
        limit = _MOST_STEPS if options.max_steps is None else options.max_steps
        settings = Settings("newton", limit, options.tol or 0, options.lr, options.progress)
        scale, probe = self.problem.lowest.scale, Probe(self.backend, self._tree, self._plan)
        # The search is long and has no checks of its own, so the device is checked first.
        start = self._tree.states(starts[0])
        fidelity = overlap_checks(probe, start, start[:0], _FINAL_REPEATS)[0]
        if not begin_fit() and (doubt := device_doubt(fidelity, _LEAST_START_FIDELITY)):
            return doubt
        spectrum, all_settled = self._spectrum(settings)
        wanted = spectrum[ascending(spectrum.numpy(force=True), scale)[: self.trial.count]]
        states = self._tree.states(starts[0])
        for index, value in enumerate(wanted.tolist()):
            states[index] = self._eigenvector(probe, states[index, None], limit, value)[0][0]
            self.trial.assign(self._tree.angles_of(states))

        fidelity = overlap_checks(probe, states, states[:0], _FINAL_REPEATS)[0]
        elements = probe.matrix(states, _FINAL_REPEATS)[1]
        residuals = _residual(elements).squared_length().upper_bound().sqrt()
        if doubt := device_doubt(fidelity):
            return doubt
        if not all_settled:
            return "some eigenvalues were not found, and they may include the wanted ones"
        if options.tol is not None:
            return residual_doubt(float(residuals.max()) / scale, options.tol)
        misses = (elements.value[:, 0, 0] - wanted).abs()
        errors = _error_bounds(elements, residuals).maximum(misses)
        if errors.max() > _MOST_ERROR * scale:
            return f"an eigenvalue may be off by {errors.max():.1e}"
        return None

    def _spectrum(self, settings: Settings) -> tuple[Tensor, bool]:
        """Return all eigenvalues, and whether every residual fell to the level of shot noise."""
        found, values, all_settled = self._random_state(self._tree)[:0], [], True
        for _ in range(self.problem.size):
            shifts = found.real.new_full((1, len(found)), _SHIFT * self.problem.lowest.scale)
            probe = Probe(self.backend, self._tree, self._plan.plus_projectors(found, shifts))
            state, settled = self._eigenvector(
                probe, self._random_state(self._tree), settings.max_steps
            )
            values.append(probe.energies(state, _FINAL_REPEATS * self.problem.size).value)
            found, all_settled = torch.cat([found, state]), all_settled and settled
        return torch.cat(values).to(found.dtype), all_settled

    def _eigenvector(
        self, probe: Probe, state: Tensor, max_steps: int, target: complex | None = None
    ) -> tuple[Tensor, bool]:
        """Return a state ``[1, size]``, nearest to ``target`` if given, and whether it settled."""
        bounds = self.problem.lowest
        for step in steps(max_steps):
            tangents, elements = probe.matrix(state)
            residual, held = _residual(elements), target if step < 3 else None
            if elements.value[0, 0, 0].real > bounds.upper + bounds.scale / 4:
                # The state is near one that was deflated, so it is drawn back into the spectrum.
                held = (bounds.lower + bounds.upper) / 2
            noise = 2 * residual.variance.sum() + (1e-7 * bounds.scale) ** 2
            if quoting_upper_bound() or (held is None and squared(residual.value).sum() <= noise):
                break
            state = unit_rows(state + along(tangents, _step(elements, held)))
        else:
            return state, False
        tangents, elements = probe.matrix(state, _FINAL_REPEATS)
        return unit_rows(state + along(tangents, _step(elements, None))), True

    @cached_property
    def _plan(self) -> MeasurementPlan:
        return plan_for(self.problem.lowest.matrix)


def _residual(elements: MeasuredValue) -> MeasuredValue:
    return MeasuredValue(elements.value[:, 1:, 0], elements.variance[:, 1:, 0])


def _step(elements: MeasuredValue, held: complex | None) -> Tensor:
    """Return the damped least-squares step.

    If λ is free, it absorbs the first row of the system. If λ is ``held``, that row is kept.
    """
    matrix = elements.value
    identity = torch.eye(matrix.shape[-1]).to(matrix)
    shifted = matrix - (matrix[:, :1, :1] if held is None else held) * identity
    rows = shifted[:, 1:] if held is None else shifted
    residual, jacobian = rows[..., :1], rows[..., 1:]
    damping = elements.variance.sum(-1).mean() + 1e-3 * squared(residual).sum() + 1e-30
    normal = jacobian.mH @ jacobian + damping * identity[1:, 1:]
    return -torch.linalg.solve(normal, jacobian.mH @ residual)[..., 0]


def _error_bounds(elements: MeasuredValue, residuals: Tensor) -> Tensor:
    """Bound each eigenvalue's error by its residual times its condition number.

    The condition number is the length of the left eigenvector (1, -G[0, 1:]·(T - λ)⁻¹). That bound
    is of first order. With a Jordan block of size m, the error is m times as large.
    """
    matrix = elements.value
    size = matrix.shape[-1]
    shifted = matrix[:, 1:, 1:] - matrix[:, :1, :1] * torch.eye(size - 1).to(matrix)
    left = torch.linalg.solve_ex(shifted, matrix[:, :1, 1:], left=False)[0]
    return (size * (1 + squared(left).sum((1, 2))).sqrt() * residuals).nan_to_num(torch.inf)
