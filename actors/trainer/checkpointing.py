"""The part of a trainer actor that saves and loads checkpoints."""

from pathlib import Path

from actors.trainer.rank_state import RankState
from train.checkpoint import load_checkpoint, save_checkpoint


class Checkpointing(RankState):
    def load_checkpoint(self, folder: Path) -> None:
        self._learner = load_checkpoint(folder, self._plan.train, self._objective, self._ranks)

    def save_checkpoint(self, folder: Path) -> None:
        save_checkpoint(self._learner, folder)
        if self._ranks.first:  # The template and stop ids of this run replace the source's.
            self._files.without("config.json").unpack(folder / "model")
