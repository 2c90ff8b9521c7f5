"""Warn of a quantum layer that cannot carry several labels or numbers."""

import torch

from qgnn._support.warnings import warn


def warn_of_tied_outputs(network: torch.nn.Module, n_targets: int) -> None:
    """K tied outputs hold K - 1 free values, which are too few for K independent targets."""
    for name, layer in network.named_modules():
        if getattr(layer, "_has_tied_outputs", False) and layer.out_channels <= n_targets:
            warn(
                f"The {layer.out_channels} outputs of the quantum layer {name or 'network'} are "
                "tied together, since they come from probabilities that sum to one. It cannot "
                f"learn {n_targets} independent targets. Give that layer spare_outcome=True."
            )
