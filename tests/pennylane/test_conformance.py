"""PennyLane's own tests of a device, as its command ``pl-device-test`` runs them."""

import os
import re
import shutil
import subprocess
import sysconfig

import pytest

# The manual lists these. Without --skip-ops, an operation that the device lacks is a failure.
REASONS = [
    "could not import 'jax'",
    "(old|legacy) (device )?interface",
    "qutrit",
    "do not support CV",
    "test only works with (backprop|parameter-shift)",
    "analytic|shots|sampl",
]


@pytest.mark.long
@pytest.mark.parametrize(("shots", "fewest"), [("None", 400), ("100000", 375)])
def test_the_device_passes_pennylanes_tests(shots, fewest):
    scripts = sysconfig.get_path("scripts")
    command = [shutil.which("pl-device-test", path=scripts), "--device", "qgnn.qubit"]
    command += ["--shots", shots, "--flaky-report"]
    command += ["-q", "-rsx", "-p", "no:cacheprovider", "-k", "not (jax and backprop)"]
    environment = os.environ | {"PATH": scripts + os.pathsep + os.environ["PATH"]}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-2000:]
    summary = done.stdout.splitlines()[-1]
    assert not re.search(r"\b(failed|error)", summary)
    assert int(re.search(r"(\d+) passed", summary)[1]) >= fewest
    left_out = re.findall(r"^(?:SKIPPED .*?\.py:\d+:|XFAIL .*? -) (.*)", done.stdout, re.MULTILINE)
    unexplained = {each for each in left_out if not re.search("|".join(REASONS), each, re.I)}
    assert left_out and not unexplained
