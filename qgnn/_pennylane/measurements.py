"""Find the fewest runs that give a tape's measurements, and how to read each from their answers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements as kinds
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from qgnn._pennylane import results
from qgnn._pennylane.conditions import Conditions
from qgnn._pennylane.layout import Layout, layout_of
from qgnn._pennylane.observables import PauliTerms, decomposed, is_trained, pauli_terms, real_part
from qgnn._pennylane.operations import Operations
from qgnn._pennylane.runs import DensityRun, DistributionRun, PauliRun, Run, SampleRun, StateRun
from qgnn._pennylane.steps import Labels, Word

# It takes the answers to the runs, by what each run is for, and returns one result.
Reader = Callable[[dict[Hashable, Any]], Any]

_AVERAGES = kinds.ExpectationMP, kinds.VarianceMP, kinds.ProbabilityMP
_SHADOWS = kinds.ClassicalShadowMP, kinds.ShadowExpvalMP
_PAULIS, _COLUMNS, _STATE = "Pauli strings", "their columns", "state"
# A mixed state is put together from all 4**k expectation values.
_MOST_MIXED_WIRES = 6
# Without shots, a wider joint table would cost more than it saves.
_MOST_JOINED_WIRES = 16


def needs_samples(measurements: Sequence[MeasurementProcess]) -> bool:
    """Whether any measurement looks at single shots, so that no gradient can follow them all."""
    return any(
        not isinstance(each, _AVERAGES) and isinstance(each, (kinds.SampleMeasurement, *_SHADOWS))
        for each in measurements
    )


def runs_itself(measurement: MeasurementProcess) -> bool:
    """Whether it is a user's own kind, which takes the tape and the device."""
    is_shadow = isinstance(measurement, _SHADOWS)
    return isinstance(measurement, kinds.MeasurementTransform) and not is_shadow


@dataclass(eq=False)
class _Basis:
    """The gates before some measurements that share their shots, and those gates on each wire."""

    gates: list[Operator] = field(default_factory=list)
    on_wire: dict[Hashable, list[int]] = field(default_factory=dict)


class Measurements:
    """A tape's measurements, for one number of shots.

    Attributes:
        runs: What the backend must be asked, by what each run is for.
    """

    def __init__(
        self,
        operations: Operations,
        measurements: Sequence[MeasurementProcess],
        shots: int | None,
        conditions: Conditions,
    ) -> None:
        self._operations, self._conditions = operations, conditions
        self._takes_samples = needs_samples(measurements)
        self._shots = conditions.shots_for(shots, self._takes_samples)
        self._has_shots = bool(self._shots) or conditions.capabilities.has_shots
        self._is_mixed = operations.has_channels or conditions.is_noisy
        self._has_state = conditions.gives_states and not (self._is_mixed or self._has_shots)
        self._layout = self._layout_of(operations, conditions.wires, self._measured(measurements))
        self._columns: dict[Word, int] = {}
        self._sums: list[PauliTerms] = []
        self._bases: list[_Basis] = []
        self.runs: dict[Hashable, Run] = {}
        self._readers = [self._reader(each) for each in measurements]
        self._add_shared_runs()

    def result(self, answers: Sequence[Any]) -> Any:
        found = dict(zip(self.runs, answers, strict=True))
        if (values := found.get(_PAULIS)) is not None:
            found[_COLUMNS] = results.columns_of(values)
        each = tuple(read(found) for read in self._readers)
        return each[0] if len(each) == 1 else each

    def _measured(self, measurements: Sequence[MeasurementProcess]) -> Labels:
        """A measurement that names no wires takes all of the device's."""
        measured: list[Hashable] = []
        for each in measurements:
            labels = each.wires.labels
            measured += labels if labels or each.obs is not None else self._conditions.wires or ()
        return tuple(measured)

    def _layout_of(self, operations: Operations, wires: Labels | None, measured: Labels) -> Layout:
        # Noise and exported circuits go by a wire's number, so there idle wires keep their place.
        keeps_idle = not self._conditions.capabilities.allows_amplitudes
        return layout_of(tuple(operations.steps), wires, measured, keeps_idle)

    def _add_shared_runs(self) -> None:
        if self._columns:
            weights = None if self._conditions.gives_states else self._weights()
            given = self._operations, self._layout, self._shots
            self.runs[_PAULIS] = PauliRun(*given, tuple(self._columns), weights)
        kind, wires = SampleRun if self._takes_samples else DistributionRun, self._layout.wires
        for basis in self._bases:
            rotated = self._operations.followed_by(basis.gates)
            layout = self._layout_of(rotated, wires, wires) if basis.gates else self._layout
            self.runs[basis] = kind(rotated, layout, self._shots, tuple(basis.on_wire))

    def _weights(self) -> np.ndarray:
        weights = np.zeros((len(self._columns), len(self._sums)))
        for column, terms in enumerate(self._sums):
            for word, weight in terms:
                weights[self._columns[word], column] = np.abs(qml.math.to_numpy(weight)).max()
        return weights

    def _reader(self, measurement: MeasurementProcess) -> Reader:
        if isinstance(measurement, kinds.ExpectationMP):
            return self._expectation(measurement)
        if isinstance(measurement, kinds.VarianceMP):
            return self._variance(measurement)
        is_sampled = self._has_shots and isinstance(measurement, kinds.SampleMeasurement)
        if is_sampled or isinstance(measurement, kinds.ProbabilityMP):
            return self._from_outcomes(measurement)
        if self._has_shots and isinstance(measurement, _SHADOWS):
            return self._shadow(measurement)
        if self._has_shots or not isinstance(measurement, kinds.StateMeasurement):
            setting, remedy = "for analytic simulation", "Use qml.set_shots"
            if self._has_shots:
                setting = "with finite shots"
                remedy = "Give neither the QNode nor its backend shots"
            raise DeviceError(
                f"Measurement {measurement} not accepted {setting} on qgnn.qubit. {remedy}."
            )
        return self._from_density(measurement) if self._is_mixed else self._from_state(measurement)

    def _expectation(self, measurement: kinds.ExpectationMP) -> Reader:
        observable, terms = measurement.obs, self._terms_of(measurement)
        is_sum = isinstance(observable, qml.ops.Sum)
        # With shots, PennyLane measures a sum term by term, and all else in its eigenbasis.
        if terms is not None and (len(terms) == 1 or is_sum or not self._has_shots):
            return self._pauli_sum(terms)
        if is_sum:
            readers = [self._expectation(kinds.ExpectationMP(part)) for part in observable.operands]
            return lambda found: sum(read(found) for read in readers)
        if isinstance(observable, qml.ops.SProd):
            read, weight = (
                self._expectation(kinds.ExpectationMP(observable.base)),
                observable.scalar,
            )
            return lambda found: results.product(read(found), real_part(weight))
        if self._has_state:
            return self._from_state(measurement)
        if isinstance(observable, qml.SparseHamiltonian) or self._needs_gradient(observable):
            return self._expectation(kinds.ExpectationMP(decomposed(observable)))
        if observable is not None and not observable.wires:
            measurement = kinds.ExpectationMP(qml.Identity(self._layout.wires[:1]))
        return self._from_outcomes(measurement)

    def _variance(self, measurement: kinds.VarianceMP) -> Reader:
        observable, terms = measurement.obs, self._terms_of(measurement)
        if terms is not None and len(terms) == 1:
            mean, weight = self._pauli_sum(terms), terms[0][1]
            return lambda found: weight**2 - mean(found) ** 2
        if self._needs_gradient(observable):
            # The variance is ⟨O²⟩ - ⟨O⟩².
            mean, square = (
                self._expectation(kinds.ExpectationMP(decomposed(observable, power)))
                for power in (1, 2)
            )
            return lambda found: square(found) - mean(found) ** 2
        return self._from_outcomes(measurement)

    def _needs_gradient(self, observable: Operator | None) -> bool:
        """An eigenbasis has no gradient, so such an observable is measured as Pauli strings."""
        return observable is not None and not self._takes_samples and is_trained(observable)

    def _terms_of(self, measurement: MeasurementProcess) -> PauliTerms | None:
        """Postselection and samples need the outcomes themselves, which Pauli strings average."""
        if measurement.obs is None or self._takes_samples or self._operations.postselected:
            return None
        return pauli_terms(measurement.obs)

    def _pauli_sum(self, terms: PauliTerms) -> Reader:
        self._sums.append(terms)
        is_first_use = terms[0][0] not in self._columns
        columns = [self._columns.setdefault(word, len(self._columns)) for word, _ in terms]
        weights = [weight for _, weight in terms]
        if not all(isinstance(weight, float) for weight in weights):
            pairs = list(zip(columns, weights, strict=True))
            return lambda found: sum(results.product(found[_COLUMNS][k], w) for k, w in pairs)
        if weights == [1] and is_first_use:
            return lambda found: found[_COLUMNS][columns[0]]
        return lambda found: results.weighted_sum(found[_PAULIS][..., columns], np.array(weights))

    def _from_outcomes(self, measurement: MeasurementProcess) -> Reader:
        """Read a result from the samples if the tape takes any, and else from the probabilities."""
        observable = measurement.obs
        if observable is not None and not observable.has_diagonalizing_gates:
            raise DeviceError(
                f"The observable {observable.name} is not supported on qgnn.qubit with shots or "
                "noise, since it has no diagonalizing gates. Write it as a sum of Pauli strings."
            )
        if self._takes_samples and self._operations.postselected:
            self._conditions.check_shots_may_be_discarded(self._operations.batch_size)
        wires = measurement.wires.labels or self._layout.wires
        basis = self._basis_for(wires, measurement.diagonalizing_gates())

        def read(found: dict[Hashable, Any]) -> Any:
            measured = tuple(basis.on_wire)
            if self._takes_samples:
                return results.of_samples(measurement, found[basis], measured, wires)
            table = results.marginal(found[basis], measured, wires)
            return results.of_probabilities(measurement, table)

        return read

    def _basis_for(self, wires: Labels, gates: Sequence[Operator]) -> _Basis:
        """Measurements share their shots if they rotate their common wires in the same way."""
        on_wire = {wire: [each.hash for each in gates if wire in each.wires] for wire in wires}
        for basis in self._bases:
            fits = self._has_shots or len(basis.on_wire | on_wire) <= _MOST_JOINED_WIRES
            if fits and all(basis.on_wire.get(w, same) == same for w, same in on_wire.items()):
                break
        else:
            self._bases.append(basis := _Basis())
        basis.gates += [each for each in gates if each.wires[0] not in basis.on_wire]
        basis.on_wire |= on_wire
        return basis

    def _from_state(self, measurement: MeasurementProcess) -> Reader:
        self.runs[_STATE] = StateRun(self._operations, self._layout, None)
        return lambda found: results.of_state(measurement, found[_STATE], self._layout.wires)

    def _shadow(self, measurement: Any) -> Reader:
        if self._is_mixed or not self._conditions.gives_states:
            raise DeviceError(
                "Classical shadows are supported on qgnn.qubit only without noise, channels or a "
                "backend that has shots. Measure Pauli strings instead."
            )
        self.runs[_STATE] = StateRun(self._operations, self._layout, None)
        settings = self._layout.wires, self._shots, self._conditions.random()
        return lambda found: results.of_shadows(measurement, found[_STATE], *settings)

    def _from_density(self, measurement: MeasurementProcess) -> Reader:
        if self._conditions.is_noisy:
            raise DeviceError(
                f"{measurement} is not supported on a backend with noise, which would also reach "
                "the measurement. Put PennyLane's channels in the circuit instead, or measure "
                "probabilities or expectation values."
            )
        wires = measurement.wires.labels or self._layout.wires
        if len(wires) > _MOST_MIXED_WIRES or self._operations.postselected:
            raise DeviceError(
                f"With channels, {measurement} is supported on qgnn.qubit for at most "
                f"{_MOST_MIXED_WIRES} wires, and without postselection. Measure probabilities or "
                "expectation values instead."
            )
        key = _STATE, wires
        self.runs[key] = DensityRun(self._operations, self._layout, None, wires)
        return lambda found: results.of_density(measurement, found[key], wires)
