"""Parse the command line, and only then import what the command needs."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

import qgnn

_OVERRIDES = (
    "Any config key can follow as a flag, such as --trainer.max_epochs 50 or --data.dataset "
    "citeseer. --print_config lists them all."
)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args, overrides = parser.parse_known_args(argv)
    if overrides and not args.takes_overrides:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    args.overrides = overrides
    try:
        module, function = args.handler.split(":")
        getattr(importlib.import_module(f"qgnn.cli.{module}"), function)(args)
    except (ValueError, TypeError, OSError, FloatingPointError) as error:
        if os.environ.get("QGNN_DEBUG"):
            raise
        print(f"qgnn {args.command}: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qgnn", description="Quantum machine learning on graphs.")
    parser.add_argument("--version", action="version", version=f"qgnn {qgnn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, handler: str, text: str, overrides: bool) -> argparse.ArgumentParser:
        epilog = _OVERRIDES if overrides else None
        own = commands.add_parser(
            name, help=text, description=text, epilog=epilog, allow_abbrev=False
        )
        own.set_defaults(handler=handler, takes_overrides=overrides)
        return own

    demo = command("demo", "_demo:demo", "Train a quantum GCN beside a classical one.", False)
    demo.add_argument(
        "--dataset", default="digits", help="digits, karate, cora, citeseer or pubmed"
    )
    demo.add_argument("--epochs", type=_count, help="by default as many as in the config")
    demo.add_argument("--seed", type=int, default=0)
    demo.add_argument("--out", default="runs/demo", metavar="FOLDER", help="default: %(default)s")

    for name, text in (
        ("fit", "Train a model, or resume from a checkpoint."),
        ("test", "Score a checkpoint on the test nodes."),
        ("predict", "Write a checkpoint's class and probabilities for every node."),
    ):
        own = command(name, f"_runs:{name}", text, True)
        own.add_argument(
            "-c", "--config", action="append", default=[], metavar="NAME_OR_FILE",
            help="a shipped config such as cora_qgcn, or a YAML file; later ones override earlier",
        )  # fmt: skip
        default = "" if name == "fit" else "; by default the best of the config's latest run"
        own.add_argument("--ckpt_path", metavar="FILE", help=f"a checkpoint{default}")
        if name == "predict":
            own.add_argument(
                "-o", "--output", metavar="OUT.csv", help="default: in the run's folder"
            )

    evaluate = command("evaluate", "_evaluate:evaluate", "Compare configs over seeds.", True)
    evaluate.add_argument("configs", nargs="+", metavar="CONFIG")
    evaluate.add_argument("--seeds", type=_count, default=10, metavar="N", help="seeds 0 to N-1")
    evaluate.add_argument("--json", metavar="FILE", help="write each seed's test accuracy")
    return parser
