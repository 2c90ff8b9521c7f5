"""The commands that train and score the model of a config."""

from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

from qgnn.cli._parser.flags import (
    NOISE_HELP,
    SEED_HELP,
    add_backend,
    add_command,
    add_flag,
    add_switch,
)
from qgnn.cli._parser.values import parse_count, parse_noise, parse_seed, parse_shots

USUAL_SEEDS, USUAL_TRIALS = 10, 4
_CONFIG = "the name of a shipped config, such as cora_qgcn, or a YAML file"
_RANGES = (
    "what to search, each as KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C, such as "
    "model.lr=0.001:0.1:log (default: ranges around each config's learning rates, weight decay, "
    "dropout rates and consistency)"
)
_RESUMES = "If the command is interrupted, run it again to continue."


def add_training_commands(commands: Any) -> None:
    for add in (_demo, _runs, _compare, _series):
        add(commands)


def _demo(commands: Any) -> None:
    demo = add_command(
        commands,
        "_demo:demo",
        "Train a quantum graph convolutional network (GCN) and a classical one, and compare them.",
        "Training is simulated exactly. The quantum network then classifies a few test nodes on a "
        "simulated noisy device.",
    )
    datasets = "digits, karate, cora, citeseer or pubmed"
    add_flag(demo, "--dataset NAME", f"the graph to classify: {datasets}", default="digits")
    add_flag(demo, "--epochs N", "the training epochs (default: as in the config)", parse_count)
    add_flag(demo, "--seed N", SEED_HELP, parse_seed, 0)
    add_flag(demo, "--out FOLDER", "where the logs and the plot go", default="runs/demo")
    add_flag(demo, "--backend NAME", "the device for the final test", default="fake_torino")
    add_flag(demo, "--shots N", "the shots for each node in that test", parse_shots, 1000)
    add_flag(demo, "--noise RATES", NOISE_HELP, parse_noise)


def _runs(commands: Any) -> None:
    for name, summary in (
        ("fit", "Train the model that a config describes, or resume from a checkpoint."),
        ("validate", "Score a checkpoint on the validation data."),
        ("test", "Score a checkpoint on the test data."),
        ("predict", "Write a checkpoint's prediction for nodes, graphs or links to a table."),
    ):
        command = add_command(commands, f"_runs:{name}", summary, overrides=True)
        configs = f"{_CONFIG}; if the flag is repeated, later configs override earlier ones"
        add_flag(command, "-c --config NAME_OR_FILE", configs, default=[], action="append")
        if name == "fit":
            add_flag(command, "--ckpt_path FILE", "the checkpoint to resume from")
            add_switch(command, "--resume", "resume the config's latest run, if there is one")
        else:
            best = "the checkpoint to load (default: the best one of the config's latest run)"
            add_flag(command, "--ckpt_path FILE", best)
        add_flag(
            command, "--seed N", f"{SEED_HELP} (default: the config's seed_everything)", parse_seed
        )
        if name == "predict":
            table = "the table to write (default: predictions.csv in the run's folder)"
            add_flag(command, "-o --output OUT.csv", table)
            pairs = "for a model of links or edges, the pairs to score: two columns of node names"
            add_flag(command, "--pairs FILE", pairs)
            top = "for a model of links, how many new links to list for each node (default: 10)"
            add_flag(command, "--top K", top, parse_count)
        add_backend(command, for_networks=True)


def _compare(commands: Any) -> None:
    compare = add_command(
        commands,
        "_compare:compare",
        "Find out whether the quantum part of a model helps.",
        "The model, controls that are derived from it and classical baselines get the same splits, "
        f"seeds and tuning. Each difference gets an interval and a verdict. {_RESUMES}",
        overrides=True,
    )
    compare.add_argument("configs", nargs=1, metavar="CONFIG", help=_CONFIG)
    seeds = "the number of runs, each with its own seed and split"
    add_flag(compare, "--seeds N", seeds, parse_count, USUAL_SEEDS)
    trials = "how many settings each row tries in each run; the first is its config's"
    add_flag(compare, "--trials N", trials, parse_count, USUAL_TRIALS)
    splits = "give each run a different split or fold (default: if the data has several)"
    add_flag(compare, "--splits", splits, action=BooleanOptionalAction)
    ranges = f"for the model and its controls, {_RANGES}"
    add_flag(compare, "--vary KEY=RANGE", ranges, default=[], nargs="+", action="extend")
    margin = (
        "the largest difference that is a tie: in percentage points of accuracy or AUC (default: "
        "1), or in percent of the model's RMSE or MAE (default: 5)"
    )
    add_flag(compare, "--margin POINTS", margin, float)
    control = "add a control: a function that edits the model, as in shallow=mine.one_layer"
    add_flag(compare, "--control NAME=FUNCTION", control, default=[], action="append")
    baseline = "add this config as a baseline, on the model's data"
    add_flag(compare, "--baseline CONFIG", baseline, default=[], action="append")
    shots = "also test the trained model with each of these numbers of shots"
    add_flag(compare, "--test-shots N", shots, parse_shots, [], nargs="+", action="extend")
    noise = "also test the trained model with each of these noises, written as for --noise"
    add_flag(compare, "--test-noise RATES", noise, parse_noise, [], nargs="+", action="extend")
    add_flag(
        compare, "--out FOLDER", "where the report goes (default: runs/compare/NAME/version_N)"
    )
    add_flag(compare, "--json FILE", "also write all scores and verdicts to this file")
    add_flag(compare, "--plot FILE", "also write the plot of the intervals to this file")
    _add_workers(compare, "one for each core")
    add_backend(compare, for_networks=True)


def _series(commands: Any) -> None:
    evaluate = add_command(
        commands,
        "_evaluate:evaluate",
        "Train and test configs with several seeds, and compare their mean scores.",
        _RESUMES,
        overrides=True,
    )
    add_flag(evaluate, "--seeds N", "train each config with the seeds 0 to N-1", parse_count, 10)
    add_flag(evaluate, "--json FILE", "write the scores of every training run to this file")
    sampled = "also test each quantum model on the simulator with N shots per circuit"
    add_flag(evaluate, "--test-shots N", sampled, parse_shots)

    tune = add_command(
        commands,
        "_tune:tune",
        "Search for the best hyperparameters of configs, on validation data only.",
        f"Every config gets the same number of trials, and the same seeds. {_RESUMES}",
        overrides=True,
    )
    add_flag(
        tune, "--trials N", "how many settings to try; the first is the config's", parse_count, 20
    )
    add_flag(tune, "--seeds N", "how many training runs are averaged in a trial", parse_count, 2)
    add_flag(tune, "--vary KEY=RANGE", _RANGES, default=[], nargs="+")
    margin = (
        "keep the config's own settings unless a trial beats them by this many percentage points "
        "of accuracy or AUC, or by this many percent of an RMSE or MAE"
    )
    add_flag(tune, "--margin POINTS", margin, float, 0.5)
    datasets = "score each trial by its mean over these data sets"
    add_flag(tune, "--datasets NAME", datasets, default=[], nargs="+")
    add_flag(tune, "--out FOLDER", "where the tuned configs go", default="runs/tune")

    for command in (evaluate, tune):
        command.add_argument("configs", nargs="+", metavar="CONFIG", help=_CONFIG)
        splits = (
            "give each seed a different data split or fold (default: only if the data set has "
            "several published splits)"
        )
        add_flag(command, "--splits", splits, action=BooleanOptionalAction)
        _add_workers(command, "this process alone")
        add_backend(command, for_networks=True)


def _add_workers(command: ArgumentParser, default: str) -> None:
    either = command.add_mutually_exclusive_group()
    add_flag(
        either, "--jobs N", f"run the fits in N local processes (default: {default})", parse_count
    )
    cluster = "run the fits on the Dask cluster whose scheduler has this address"
    add_flag(either, "--cluster ADDRESS", cluster)
