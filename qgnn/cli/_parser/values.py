"""Read the value of a flag, or say what is wrong with it."""

import re
from argparse import ArgumentTypeError

_RATES = "depolarizing", "readout", "multi_qubit_depolarizing", "amplitude_damping", "phase_damping"


def parse_count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def parse_shots(text: str) -> int:
    digits, _, exponent = text.lower().partition("e")
    if exponent.isdecimal() and len(exponent) < 3 and re.fullmatch(r"\d+(\.\d+)?", digits):
        text = str(round(float(text)))
    return parse_count(text)


def parse_noise(text: str) -> dict[str, float] | str:
    if re.fullmatch(r"(fake|ibm)_\w+", text):
        return text
    names, rates = _RATES, {}
    for part in text.split(","):
        name, _, rate = part.strip().rpartition("=")
        name = name or names[0]
        is_number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", rate)
        if name not in names or name in rates or not is_number or float(rate) > 1:
            raise ArgumentTypeError(
                f"{text!r} is neither a rate from 0 to 1 nor a list such as "
                "depolarizing=0.001,readout=0.01, nor a device such as fake_torino"
            )
        rates[name] = float(rate)
    return rates


def parse_seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^32 - 1")
    return int(text)
