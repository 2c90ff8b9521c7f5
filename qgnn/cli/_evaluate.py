"""The command evaluate."""

import json
import statistics
from argparse import Namespace
from collections.abc import Sequence

from tqdm.auto import tqdm

from qgnn._files import replacing
from qgnn.cli._backends import how_computed
from qgnn.cli._configs import config_name, read_config
from qgnn.cli._experiment import Experiment
from qgnn.cli._output import print_table
from qgnn.training._evaluation import RunResult, fit_and_test


def evaluate(args: Namespace) -> None:
    configs = {config_name(given): read_config(given) for given in args.configs}
    if len(configs) < len(args.configs):
        raise ValueError("Two configs have the same name, and results go by name. Rename one.")

    def experiment(name: str, seed: int) -> Experiment:
        own = {"name": f"evaluate/{name}", "enable_progress_bar": False}
        return Experiment(
            [configs[name], {"seed_everything": seed, "trainer": own}], args.overrides
        )

    # A mistake in the last config should not show only after the others have run.
    for name in configs:
        if experiment(name, 0).config.trainer.monitor not in ("val_acc", "val_loss"):
            raise ValueError(f"{name} trains no classifier, so it has no accuracy. Use qgnn fit.")
    results: dict[str, list[RunResult]] = {name: [] for name in configs}
    sentences = {}
    runs = [(name, seed) for name in configs for seed in range(args.seeds)]
    for name, seed in tqdm(runs, desc="evaluate", unit="run", disable=None):
        run = experiment(name, seed)
        results[name].append(fit_and_test(run.trainer, run.model, run.datamodule))
        sentences[name] = f"{name}, seed {seed}: {how_computed(run.model)}"

    print(
        f"Seeds 0 to {args.seeds - 1}, mean ± standard deviation, checkpoints chosen on validation"
    )
    print_table(
        ("config", "test accuracy", "validation", "parameters", "seconds per fit"),
        [
            (
                name,
                _spread([result.test_acc for result in own]),
                _spread([result.val_acc for result in own]),
                f"{own[0].parameters:,}",
                f"{statistics.mean(result.fit_seconds for result in own):.1f}",
            )
            for name, own in results.items()
        ],
    )
    print(*sentences.values(), sep="\n")
    if args.json:
        scores = {name: {"test_acc": [r.test_acc for r in own]} for name, own in results.items()}
        with replacing(args.json) as scratch:
            scratch.write_text(json.dumps(scores, indent=2) + "\n")


def _spread(accuracies: Sequence[float]) -> str:
    mean = f"{100 * statistics.mean(accuracies):.2f}"
    return f"{mean} ± {100 * statistics.stdev(accuracies):.2f}%" if accuracies[1:] else f"{mean}%"
