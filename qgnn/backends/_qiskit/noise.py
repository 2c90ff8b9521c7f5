"""Say when a device's noise is likely to have changed an answer.

If a circuit runs without error with the probability exp(-γ), its outcomes are biased by up to about
γ. Extrapolation from the factors λ_1, ..., λ_n leaves about Π λ_i·γ/i of that.
"""

import math
from collections.abc import Sequence

from qgnn._support.messages import Message
from qgnn.backends._qiskit.templates import Template
from qgnn.backends._request import Request

_HOPELESS = 0.01
# A bias matters if it is above this, or above two standard errors of the shots.
_LARGE_BIAS = 0.1
_OR_EXTRAPOLATE, _OR_MITIGATE = Message(", or `zne=True`"), Message(", or `mitigate_readout=True`")


def noise_warning(
    request: Request,
    templates: Sequence[Template],
    device: str,
    factors: Sequence[int],
    mitigates_readout: bool,
    can_be_mitigated: bool,
) -> tuple[str, str] | None:
    """Return the kind of warning that is due, and its sentence. ``templates`` are unfolded."""
    worst = min(templates, key=lambda template: template.clean_probability)
    name, gates = request.name, f"{worst.two_qubit_gates:,} two-qubit gates"
    if worst.clean_probability < _HOPELESS:
        return "hopeless", (
            f"The circuit of {name} is too deep for {device}. With {gates}, a shot is free of "
            f"errors with a probability of only {worst.clean_probability:.1e}, so expect mostly "
            "noise. Use a shallower circuit."
        )
    rate = -math.log(worst.clean_gates)
    of_gates = math.prod(factor * rate / order for order, factor in enumerate(factors, 1))
    of_readout = 0 if mitigates_readout else 1 - worst.clean_readout
    if of_gates + of_readout <= min(_LARGE_BIAS, 2 / math.sqrt(request.total_shots or 1)):
        return None
    remedy = "Use a shallower circuit"
    if len(factors) == 1 and can_be_mitigated:
        remedy += _OR_EXTRAPOLATE if of_gates > of_readout else _OR_MITIGATE
    return "biased", (
        f"Noise on {device} has probably changed the results of {name} by more than their shot "
        f"noise: {1 - worst.clean_probability:.0%} of the shots have an error, with {gates}. "
        + remedy
        + "."
    )
