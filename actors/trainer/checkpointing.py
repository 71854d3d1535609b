"""The part of a trainer actor that saves and loads checkpoints."""

import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from actors.trainer.rank_state import RankState
from train.checkpoint import load_checkpoint, save_checkpoint
from train.snapshot import Snapshot


class Checkpointing(RankState):
    def load_checkpoint(self, folder: Path) -> None:
        self._learner = load_checkpoint(folder, self._plan.train, self._objective, self._ranks)

    def save_checkpoint(self, folder: Path) -> None:
        save_checkpoint(self._learner, folder)
        self._add_model_files(folder)

    def begin_checkpoint(self, folder: Path, with_base: bool) -> None:
        """Returns once this rank's shards are in host memory. A thread writes them."""

        def write(snapshot: Snapshot, written: Future[None]) -> None:
            try:
                snapshot.write(folder)
                self._add_model_files(folder)
                written.set_result(None)
            except BaseException as error:
                written.set_exception(error)

        self._written: Future[None] = Future()
        work = Snapshot(self._learner, with_base), self._written
        threading.Thread(target=write, args=work, name="checkpoint", daemon=True).start()

    def checkpoint_progress(self, folder: Path) -> int | None:
        """Returns the bytes so far, and None once it is written. Raises what stopped the thread."""
        if self._written.done():
            return self._written.result()
        size = 0
        for path in folder.glob("*/*"):
            with suppress(FileNotFoundError):  # The thread has renamed it.
                size += path.stat().st_size
        return size

    def _add_model_files(self, folder: Path) -> None:
        if self._ranks.first:  # The template and stop ids of this run replace the source's.
            self._files.without("config.json").unpack(folder / "model")
