"""The backends that the manual defines, without the lines that use them."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")
EXAMPLES = {}
for block in re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S):
    if "class Cirq" in block:
        exec(re.split(r"\n(?:conv.backend|layer) =", block)[0], EXAMPLES)
CirqBackend, CirqSampler = EXAMPLES["CirqBackend"], EXAMPLES["CirqSampler"]
CirqEstimator = EXAMPLES["CirqEstimator"]
