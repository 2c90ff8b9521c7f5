import io
import re
from itertools import count

import lightning
import pytest

from qgnn.baselines import GCN
from qgnn.cli import main
from qgnn.data import NodeDataModule
from qgnn.training import NodeClassifier, Trainer

KARATE = "digits_gcn --data.dataset karate --trainer.max_epochs 2"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def fit(*callbacks, partitions=None, **options):
    trainer = Trainer("club", logger=False, callbacks=list(callbacks), **options)
    trainer.fit(NodeClassifier(GCN(34, 2, 4)), NodeDataModule("karate", partitions=partitions))


def epochs_in(text):
    return [int(number) for number in re.findall(r"epoch (\d+)", text)]


def test_a_file_gets_a_few_plain_lines_while_the_fit_runs(monkeypatch, capsys):
    class Reader(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            with open("log.txt", newline="") as log:
                seen.append(log.read())

    seen = []
    with open("log.txt", "w") as log:
        monkeypatch.setattr("sys.stderr", log)
        fit(Reader(), max_epochs=25)
    assert re.fullmatch(r"club: epoch 1/25, [\d:]+ elapsed(, \w+ [\d.]+){2}\n", seen[1])
    assert epochs_in(seen[-1]) == [1, *range(3, 25, 3)] and "\r" not in seen[-1]
    assert not capsys.readouterr().out


@pytest.mark.parametrize("limit", [{"max_epochs": 1000, "max_steps": 4}, {"max_steps": 4}])
def test_a_fit_that_stops_early_reports_its_last_epoch(limit, capsys):
    fit(**limit)
    assert epochs_in(capsys.readouterr().err) == [1, 4]


def test_a_slow_epoch_reports_its_batches(monkeypatch, capsys):
    clock = type("Clock", (), {"monotonic": count(step=60).__next__})
    monkeypatch.setattr("qgnn.training._progress.time", clock)
    fit(partitions=4, max_epochs=1)
    batches = len(NodeDataModule("karate", partitions=4).train_dataloader())
    reported = re.findall(r"batch (\d)", capsys.readouterr().err)
    assert batches > 1 and reported == [str(number) for number in range(1, batches)]


def test_one_quick_epoch_is_not_reported(capsys):
    fit(max_epochs=1)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_the_bar_alone(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    fit(max_epochs=2)
    assert "2/2" in terminal.getvalue() and "elapsed" not in terminal.getvalue()


def test_only_the_command_fit_reports_its_epochs(capsys):
    assert main(f"fit -c {KARATE}".split()) == 0
    out, err = capsys.readouterr()
    assert epochs_in(out) == [1, 2] and not err
    assert main(f"fit -c {KARATE} --trainer.enable_progress_bar false".split()) == 0
    assert main(f"evaluate {KARATE} --seeds 1".split()) == 0
    assert "elapsed" not in "".join(capsys.readouterr())
