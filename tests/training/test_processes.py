import signal
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from qgnn.cli import main
from tests.processes import exit_codes, needs_signals_and_fork
from tests.sampling import SEED
from tests.training import worker


@pytest.mark.long
def test_two_processes_give_the_gradients_and_metrics_of_one():
    assert exit_codes(worker.run_as_script, ()) == [0]
    for (name, _), found in zip(worker.CASES, torch.load("results.pt"), strict=True):
        expected = worker.gradients_and_metrics(name)
        assert_close(found[0], expected[0], atol=1e-10, rtol=0)
        assert_close(found[1:], expected[1:], atol=1e-6, rtol=0)
    for found, expected in zip(torch.load("whole.pt"), worker.whole_graph_tasks(), strict=True):
        assert_close(found[0], expected[0])
        assert found[1] and not expected[1]


def test_parts_of_a_graph_give_the_gradients_of_the_whole():
    whole, parts = (worker.gradients_and_metrics("nodes", count) for count in (None, 5))
    assert_close(parts, whole, atol=1e-6, rtol=0)


@pytest.mark.long
@needs_signals_and_fork
@pytest.mark.parametrize(("config", "fatal"), [("custom_qgcn", 2), ("mutag_qgcn", 5)])
def test_a_run_killed_while_saving_resumes_to_the_same_weights(config, fatal, real_data):
    if config == "mutag_qgcn":
        real_data("MUTAG")
    fit = [
        "fit",
        "-c",
        config,
        f"--seed={SEED}",
        "--trainer.max_epochs=8",
        "--resume",
        "--trainer.name",
    ]
    assert exit_codes(worker.die_while_saving, (fatal, [*fit, "broken"])) == [-signal.SIGKILL]
    assert main([*fit, "broken"]) == main([*fit, "whole"]) == 0
    for name in ("best", "last"):
        found, expected = (
            torch.load(max(Path("runs", run).rglob(f"{name}.ckpt")))["state_dict"]
            for run in ("broken", "whole")
        )
        assert_close(found, expected, atol=0, rtol=0)
