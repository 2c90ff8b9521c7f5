"""Say when a device's noise is likely to have changed an answer.

If a circuit runs without error with the probability exp(-γ), its outcomes are biased by up to about
γ. Extrapolation from the factors λ_1, ..., λ_n leaves about Π λ_i·γ/i of that.
"""

import math

from qgnn.backends._qiskit.waves import Compiled

_HOPELESS = 0.01
# A bias matters if it is above this, or above two standard errors of the shots.
_LARGE_BIAS = 0.1


def noise_warning(part: Compiled, device: str) -> tuple[str, str] | None:
    """Return the kind of warning that is due, and its sentence."""
    worst = min(part.templates, key=lambda template: template.clean_probability)
    name, gates = part.request.name, f"{worst.two_qubit_gates:,} two-qubit gates"
    if worst.clean_probability < _HOPELESS:
        return "hopeless", (
            f"The circuit of {name} is too deep for {device}. With {gates}, a shot is free of "
            f"errors with a probability of only {worst.clean_probability:.1e}, so expect mostly "
            "noise. Use a shallower circuit."
        )
    rate = -math.log(worst.clean_gates)
    of_gates = math.prod(factor * rate / order for order, factor in enumerate(part.factors, 1))
    of_readout = 0 if part.mitigates_readout else 1 - worst.clean_readout
    if of_gates + of_readout <= min(_LARGE_BIAS, 2 / math.sqrt(part.request.total_shots or 1)):
        return None
    remedy = "Use a shallower circuit"
    if len(part.factors) == 1 and part.can_be_mitigated:
        remedy += ", or zne=True" if of_gates > of_readout else ", or mitigate_readout=True"
    return "biased", (
        f"Noise on {device} has probably changed the results of {name} by more than their shot "
        f"noise: {1 - worst.clean_probability:.0%} of the shots have an error, with {gates}. "
        f"{remedy}."
    )
