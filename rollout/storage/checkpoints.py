"""What a run folder holds of each training step: its groups, evaluation, state and checkpoint.

A checkpoint is written atomically. What it supersedes is deleted only afterwards. The weights
that a run began from are stored once, as `bases/step-N`, for the checkpoints from step N on.
"""

import json
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

from environments.data.jsonl import ResultLog, finished_length, sync, write_atomic
from rollout.errors import RunError
from train.checkpoint_base import BASE, base_of, refer_to_base

RECORD = "driver.json"
ENV_STATE = "environments.json"
BASES = "bases"


@dataclass(frozen=True)
class Record:
    """The driver's part of a checkpoint. It holds enough to finish tidying after a kill."""

    step: int = 0
    position: int = 0
    since: int = 0
    """The step of the checkpoint before."""
    keep: int | None = None
    keep_groups: int | None = None
    best: int | None = None
    """The step whose checkpoint outlives `keep`."""

    def kept_of(self, steps: Iterable[int]) -> list[int]:
        ordered = sorted(steps)
        newest = ordered[-self.keep :] if self.keep else ordered
        return [step for step in ordered if step in newest or step == self.best]

    @property
    def steps_to_trim(self) -> range:
        return range(0) if self.keep_groups is None else range(self.since + 1, self.step + 1)


def step_of(name: str) -> int | None:
    """Of a step's episodes, checkpoint or base, or a file in one, by its path in the run folder."""
    files = r"(?:groups|evals)/step-(\d+)\.jsonl|state/step-(\d+)\.json"
    match = re.fullmatch(files + r"|(?:checkpoints|bases)/step-(\d+)(/.*)?", name)
    return int(match[1] or match[2] or match[3]) if match else None


def bases_needed(bases: Collection[int], checkpoints: Iterable[int]) -> set[int]:
    """By their steps. A checkpoint can only refer to the last base up to its own step."""
    earlier = ([base for base in bases if base <= step] for step in checkpoints)
    return {max(each) for each in earlier if each}


class SavedSteps:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unfinished = folder / ".unfinished"
        self._trimmed = folder / "groups" / ".trimmed"
        """The last step whose groups were trimmed, in case its checkpoint is deleted by hand."""

    def checkpoints(self) -> dict[int, Path]:
        return self._by_step("checkpoints")

    def bases(self) -> dict[int, Path]:
        return self._by_step(BASES)

    @property
    def shared_base(self) -> Path | None:
        """The newest checkpoint's base, if it is one of the run's. It may not be on this disk."""
        base = self.newest and base_of(self.newest)
        return self._folder / BASES / base.name if base and base.name != BASE else None

    def group_files(self) -> dict[int, Path]:
        return self._by_step("groups")

    def eval_files(self) -> dict[int, Path]:
        return self._by_step("evals")

    def state_files(self) -> dict[int, Path]:
        """The environments' state after each step that no checkpoint covers yet."""
        return self._by_step("state")

    def state_file(self, step: int) -> Path:
        return self._folder / "state" / f"step-{step}.json"

    @property
    def newest(self) -> Path | None:
        steps = self.checkpoints()
        return steps[max(steps)] if steps else None

    def record(self) -> Record:
        """Returns the newest checkpoint's record."""
        newest = self.newest
        return Record(**json.loads((newest / RECORD).read_text())) if newest else Record()

    def groups(self, step: int) -> ResultLog:
        return ResultLog(self._folder / "groups" / f"step-{step}.jsonl")

    def evaluation(self, step: int) -> ResultLog:
        return ResultLog(self._folder / "evals" / f"step-{step}.jsonl")

    def has_complete_batch(self, step: int) -> bool:
        path = self.groups(step).path
        if step <= self._last_trimmed() or not path.exists():
            return False
        with path.open("rb") as file:
            return finished_length(file) == path.stat().st_size

    def begin_checkpoint(self, record: Record) -> Path:
        draft = self._unfinished / uuid.uuid4().hex[:8]
        write_atomic(draft / RECORD, [json.dumps(asdict(record))])
        if (state := self.state_file(record.step)).exists():
            shutil.copy(state, draft / ENV_STATE)
        return draft

    def seal_checkpoint(self, draft: Path, record: Record) -> None:
        """The slow part of a commit, which changes nothing outside the draft."""
        if (draft / BASE).exists():
            refer_to_base(draft, f"../../{BASES}/step-{record.step}", draft / BASE)
        elif base_of(draft):
            if not ((base := self.shared_base) and base.exists()):
                raise RunError(
                    f"the checkpoint of step {record.step} refers to a base that was deleted from "
                    f"{self._folder} while it was written. Put back what was deleted, and resume"
                )
            refer_to_base(draft, f"../../{BASES}/{base.name}", base)
        for path in (*draft.rglob("*"), draft):
            sync(path)

    def commit_checkpoint(self, draft: Path, record: Record) -> None:
        """Of a sealed draft. What it supersedes takes the draft's place, to be deleted there."""
        for source, kind in ((draft / BASE, BASES), (draft, "checkpoints")):
            if source.exists():
                (self._folder / kind).mkdir(exist_ok=True)
                source.rename(self._folder / kind / f"step-{record.step}")
                sync(self._folder / kind)
        steps = self.checkpoints()
        for old in steps.keys() - record.kept_of(steps):
            _move_into(draft, steps[old])
        self._drop_unneeded_bases(draft)
        self._trim(record)

    def tidy(self) -> None:
        """Finishes or removes what a killed writer left half done."""
        self._drop_unneeded_bases(self._unfinished)
        shutil.rmtree(self._unfinished, ignore_errors=True)
        for kind in ("groups", "evals", "state"):
            for path in self._folder.glob(f"{kind}/.*.unfinished"):
                path.unlink()
        self._trim(self.record())

    def forget_after(self, step: int) -> None:
        kinds = self.group_files(), self.eval_files(), self.state_files()
        for later, path in (entry for files in kinds for entry in files.items()):
            if later > step:
                path.unlink()
        if self._last_trimmed() > max(step, 0):
            write_atomic(self._trimmed, [str(step)])

    def _drop_unneeded_bases(self, trash: Path) -> None:
        bases = self.bases()
        for step in bases.keys() - bases_needed(bases, self.checkpoints()):
            _move_into(trash, bases[step])

    def _trim(self, record: Record) -> None:
        for step, path in self.state_files().items():
            if step <= record.step and self.newest:
                path.unlink()
        for step in record.steps_to_trim:
            if not (path := self.groups(step).path).exists():
                continue
            with path.open("rb") as file:
                length = sum(map(len, islice(file, record.keep_groups)))
            if length < path.stat().st_size:
                if self._last_trimmed() < record.step:
                    write_atomic(self._trimmed, [str(record.step)])
                os.truncate(path, length)

    def _last_trimmed(self) -> int:
        return int(self._trimmed.read_text()) if self._trimmed.exists() else 0

    def _by_step(self, kind: str) -> dict[int, Path]:
        paths = (self._folder / kind).glob("step-*")
        steps = ((step_of(f"{kind}/{path.name}"), path) for path in paths)
        return {step: path for step, path in steps if step is not None}


def pinned_model(name: str, began_from: str | None) -> str:
    """Names the checkpoint that a run folder stands for, since its newest one can change.

    A run that has weights of its own goes on with the one that it `began_from`.
    """
    source = Path(name).expanduser().resolve()
    if began_from and Path(began_from).parent == source / "checkpoints":
        return began_from
    return str(SavedSteps(source).newest or name) if (source / "run.json").exists() else name


def _move_into(trash: Path, folder: Path) -> None:
    """So that a kill leaves no half of it in its place."""
    trash.mkdir(parents=True, exist_ok=True)
    folder.rename(trash / uuid.uuid4().hex[:8])
