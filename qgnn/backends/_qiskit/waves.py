"""The jobs for some requests that do not depend on one another, and so are sent together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from qgnn.backends._qiskit.compiler import Compiler
from qgnn.backends._qiskit.cost import JobCost
from qgnn.backends._qiskit.counts import Counts
from qgnn.backends._qiskit.devices import Device
from qgnn.backends._qiskit.estimates import Estimates
from qgnn.backends._qiskit.jobs import Job, Order, plan
from qgnn.backends._qiskit.readout import Calibration
from qgnn.backends._qiskit.templates import Batch, Template
from qgnn.backends._request import Request
from qgnn.backends._usage import Bill

Qubits = tuple[int, ...]
# Extrapolation leaves so little bias that the calibration's own error would be the largest.
_CALIBRATION_SHOTS, _FOR_EXTRAPOLATION = 8192, 32_768


@dataclass(frozen=True)
class Compiled:
    """A request as ``orders[setting][level]``, with a level for each of the noise ``factors``."""

    request: Request
    orders: list[list[Order]]
    factors: tuple[int, ...]
    mitigates_readout: bool
    can_be_mitigated: bool

    @property
    def batches(self) -> list[Batch]:
        return [order.batch for levels in self.orders for order in levels]

    @property
    def templates(self) -> list[Template]:
        """Each setting's circuit at the device's own noise."""
        return [levels[0].batch.template for levels in self.orders]

    def estimates(
        self, counts: Mapping[Order, Counts], calibrations: Mapping[Qubits, Calibration | None]
    ) -> Estimates:
        return Estimates(
            self.request,
            [[counts[order] for order in levels] for levels in self.orders],
            [calibrations[t.qubits] if self.mitigates_readout else None for t in self.templates],
            self.factors,
        )


class Wave:
    """``jobs`` starts with the ``n_calibrating`` that calibrate the readout of further qubits."""

    def __init__(
        self,
        parts: Sequence[Compiled],
        calibrated: Mapping[Qubits, Calibration | None],
        compiler: Compiler,
        device: Device,
        job_shots: int,
    ) -> None:
        self.parts = parts
        read = {t.qubits for part in parts if part.mitigates_readout for t in part.templates}
        shots = _FOR_EXTRAPOLATION if parts[0].factors[1:] else _CALIBRATION_SHOTS
        self.calibration_orders = {
            qubits: [Order(compiler.calibration(qubits, bit), shots) for bit in (0, 1)]
            for qubits in sorted(read - calibrated.keys())
        }
        calibrating = [order for pair in self.calibration_orders.values() for order in pair]
        self.jobs = plan(calibrating, device, job_shots)
        self.n_calibrating = len(self.jobs)
        orders = [order for part in parts for levels in part.orders for order in levels]
        self.jobs += plan(orders, device, job_shots)

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(part.request.name for part in self.parts))

    def cost(self, jobs: Sequence[Job], with_pubs: bool = True) -> JobCost:
        """Return the cost of sending these of the jobs."""
        bill = Bill.total(job.bill() for job in jobs)
        batches = [batch for part in self.parts for batch in part.batches]
        return JobCost(
            jobs=len(jobs),
            circuits=round(bill.circuits),
            shots=round(bill.shots),
            two_qubit_gates=max(batch.template.two_qubit_gates for batch in batches),
            depth=max(batch.template.depth for batch in batches),
            clean_chance=min(batch.template.clean_probability for batch in batches),
            pubs=[(batch.template.circuit, batch.values) for batch in batches] * with_pubs,
            seconds=bill.seconds,
        )

    def calibrations(self, counts: Mapping[Order, Counts]) -> dict[Qubits, Calibration]:
        return {
            qubits: Calibration.measured(counts[zeros], counts[ones], qubits)
            for qubits, (zeros, ones) in self.calibration_orders.items()
        }
