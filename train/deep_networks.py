"""Score the deep quantum network beside the deep GCN, and beside two ablations.

"frozen" keeps the circuits' angles at their random start. "skip_paths" has a linear layer in place
of each circuit, and so sees no edge. Minesweeper takes about 40 minutes on one core.
"""

import argparse
from pathlib import Path

from report import WITHOUT_FILES, Config, network, run, written

from qgnn.cli._configs import read_config


def frozen() -> Config:
    config = read_config("deep_qgcn")
    config["model"]["init_args"]["angle_lr"] = 0.0
    return config


def skip_paths() -> Config:
    config = read_config("deep_qgcn")
    network(config)["layers"] = ["linear"] * len(network(config)["layers"])
    del config["model"]["init_args"]["network"]["dict_kwargs"]
    return config


MODELS = {
    "deep_qgcn": read_config("deep_qgcn"),
    "deep_gcn": read_config("deep_gcn"),
    "frozen": frozen(),
    "skip_paths": skip_paths(),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dataset", default="minesweeper")
parser.add_argument("--seeds", type=int, default=3, help="each has its own published split, if any")
parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
args, flags = parser.parse_known_args()

configs = written({name: MODELS[name] for name in args.models}, Path("runs", "deep_networks"))
flags = [f"--seeds={args.seeds}", f"--data.dataset={args.dataset}", *WITHOUT_FILES, *flags]
run("evaluate", *configs, *flags)
