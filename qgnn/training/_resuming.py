"""Carry a fit's best checkpoints over to the folder in which it resumes.

Lightning compares folders as text, and forgets the best score if they differ. So the state of each
of its ``ModelCheckpoint`` callbacks is rewritten here, before the callback loads it. Afterwards
each score in that state belongs to a file in the callback's own folder.
"""

import os
import shutil
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from torch import Tensor

from qgnn._support.files import replacing
from qgnn._support.inputs import allow_updates
from qgnn._support.warnings import warn
from qgnn.training._checkpoint_files import is_intact, load_safely

State = dict[str, Any]


class KeepBestOnResuming(Callback):
    """Does for any LightningModule what qgnn's tasks do by themselves."""

    def on_load_checkpoint(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, checkpoint: State
    ) -> None:
        carry_over(trainer, checkpoint)


def carry_over(trainer: lightning.Trainer, checkpoint: State) -> None:
    """Rewrite the callbacks' states in ``checkpoint``, unless that has been done."""
    if checkpoint.get("carried_over") or not trainer.ckpt_path or "callbacks" not in checkpoint:
        return
    checkpoint["carried_over"] = True
    states = {}
    for callback in trainer.checkpoint_callbacks if trainer.is_global_zero else ():
        if isinstance(callback, ModelCheckpoint) and _is_local(callback.dirpath):
            move = _Move(callback, checkpoint, Path(trainer.ckpt_path))
            state = move.for_training() if trainer.state.fn == "fit" else move.for_evaluation()
            states[callback.state_key] = state
    checkpoint["callbacks"] = checkpoint["callbacks"] | trainer.strategy.broadcast(states)


class _Move:
    """One callback's move from the run in ``checkpoint``, which was read from ``source``."""

    def __init__(self, callback: ModelCheckpoint, checkpoint: State, source: Path) -> None:
        self._callback, self._checkpoint, self._source = callback, checkpoint, source
        self._folder = Path(str(callback.dirpath))
        self._old: State = checkpoint["callbacks"].get(callback.state_key, {})

    def for_evaluation(self) -> State:
        """Testing a checkpoint writes nothing, and leaves a trainer the best one of its own fit."""
        if self._callback.best_model_path or not self._old:
            return self._callback.state_dict()
        if self._old.get("dirpath") == self._callback.dirpath:
            return self._old
        best = self._old["best_model_path"]
        best = str(next(self._places_of(best), best))
        return self._callback.state_dict() | {"best_model_path": best}

    def for_training(self) -> State:
        state: State = self._callback.state_dict() | self._old
        state |= {"dirpath": self._callback.dirpath}
        for key in ("best_model_path", "last_model_path"):
            if state[key] and _is_same(self._source.parent, self._folder):
                state[key] = self._in_folder(state[key])
        if not self._stays_in_its_folder:
            state["last_model_path"] = ""
        recorded = self._old.get("best_k_models", {})
        found = dict(filter(None, (self._find(path, score) for path, score in recorded.items())))
        self._make_room(found)
        if not self._callback.monitor:
            return state
        scores = {self._brought_here(path): score for path, score in found.items()}
        ranked = sorted(scores, key=lambda path: self._merit(scores[path]), reverse=True)
        best, worst = (ranked[0], ranked[-1]) if ranked else ("", "")
        return state | {
            "best_k_models": scores,
            "best_model_path": best,
            "best_model_score": scores.get(best),
            "kth_best_model_path": worst,
            "kth_value": scores.get(worst, self._callback.kth_value),
        }

    @property
    def _stays_in_its_folder(self) -> bool:
        folders = filter(None, (self._source.parent, self._old.get("dirpath")))
        return any(_is_same(folder, self._folder) for folder in folders)

    def _merit(self, score: Tensor) -> float:
        return float(score) if self._callback.mode == "max" else -float(score)

    def _in_folder(self, path: str | Path) -> str:
        """Spell the path as Lightning does, which compares paths as text."""
        return os.path.join(str(self._callback.dirpath), Path(path).name)

    def _places_of(self, recorded: str) -> Iterator[Path]:
        """Yield the files that may be ``recorded``: moved with the source, or left where it was."""
        states = (self._old, *self._checkpoint["callbacks"].values())
        folders = (state.get("dirpath", "") for state in states if isinstance(state, dict))
        places = [self._source.parent / Path(recorded).name]
        for folder in filter(_is_local, folders):
            if recorded and Path(folder).anchor == Path(recorded).anchor:
                places.append(self._source.parent / os.path.relpath(recorded, folder))
        places += [Path(recorded), Path(self._in_folder(recorded))]
        yield from filter(Path.is_file, places)

    def _find(self, recorded: str, score: Tensor) -> tuple[Path, Tensor] | None:
        """Return the file that holds that epoch, or a better later one of its run, with a score."""
        problem = f"{recorded} is missing"
        for path in self._places_of(recorded):
            if _is_same(path.parent, self._folder):
                allow_updates(path)
            if not is_intact(path):
                problem = f"{path} is damaged"
            elif (its_score := self._score_if_of_this_run(path, score)) is not None:
                return path, its_score
        warn(f"{problem}, so the best of the remaining epochs will replace it.")
        return None

    def _score_if_of_this_run(self, path: Path, score: Tensor) -> Tensor | None:
        try:
            stored = load_safely(path)
        except ValueError:
            # It holds a user's objects, which are not unpickled just to check a score.
            return score
        state = stored.get("callbacks", {}).get(self._callback.state_key, {})
        if (its_score := state.get("current_score")) is None:
            return None
        if self._merit(its_score) == self._merit(score):
            return score
        # The run went on after the source was saved, and has replaced the file with a better one.
        is_later = stored["global_step"] >= self._checkpoint["global_step"]
        is_better = self._merit(its_score) > self._merit(score)
        is_beside = _is_same(path.parent, self._source.parent)
        wrote_there = state.get("dirpath") == self._old.get("dirpath") or is_beside
        return its_score if is_later and is_better and wrote_there else None

    def _make_room(self, found: dict[Path, Tensor]) -> None:
        """Rename a file that the callback would overwrite, if it is not this run's."""
        path = getattr(self._callback, "only_path", None)
        if path is None or not path.is_file():
            return
        if self._callback.monitor:
            allow_updates(path)
            is_ours = any(_is_same(path, each) for each in found) or not is_intact(path)
        else:
            is_ours = self._stays_in_its_folder
        if not is_ours:
            kept = path.rename(_free_name(path))
            warn(f"{path} is from another run or another monitor, so it is now {kept.name}.")

    def _brought_here(self, path: Path) -> str:
        """Copy the file, since the callback replaces or deletes it once it has a better one."""
        if _is_same(path.parent, self._folder):
            return self._in_folder(path)
        copy = getattr(self._callback, "only_path", None) or _free_name(self._folder / path.name)
        with replacing(copy) as scratch:
            shutil.copyfile(path, scratch)
        return self._in_folder(copy)


def _is_local(path: Any) -> bool:
    return bool(path) and "://" not in str(path)


def _is_same(first: str | Path, second: str | Path) -> bool:
    return Path(first).resolve() == Path(second).resolve()


def _free_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-v{number}") if number else path for number in count())
    return next(name for name in names if not name.exists())
