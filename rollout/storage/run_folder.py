"""The run folder.

A file or checkpoint is written atomically. A step is committed by its line in metrics.jsonl.
Resuming keeps the committed steps after the newest checkpoint, which the trainer takes again from
their stored groups.
"""

import asyncio
import json
import logging
import math
import re
import shutil
import time
import uuid
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
)
from contextlib import (
    AbstractContextManager,
    ExitStack,
    asynccontextmanager,
    contextmanager,
    nullcontext,
    suppress,
)
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml

from environments.data.jsonl import ResultLog, write_atomic
from environments.data.redaction import redact, secrets_in
from rollout.config.resume import Values, refused_changes, shaping_changes
from rollout.errors import ConfigError, RunError
from rollout.storage.checkpoints import ENV_STATE, Record, SavedSteps, pinned_model
from rollout.storage.local_disk import locked, naming_a_full_disk, naming_the_trainers_full_disk
from rollout.storage.remote.mirror import MANIFEST
from rollout.storage.remote.remote_copy import RemoteCopy
from rollout.storage.status import ERROR_LOG, FORMAT, Status
from rollout.storage.step_routing import StepRouting
from train.checkpoint_base import BASE

log = logging.getLogger(__name__)

EPISODES = "episodes"
RESULT_FILES = ("groups.jsonl", "samples.jsonl", "sft.jsonl", "metrics.json", "sent.jsonl")
OWN_NAMES = ("config.yaml", "metrics.jsonl", "groups", "checkpoints", *RESULT_FILES)

Work = Callable[[], Awaitable[None]]


class RunFolder:
    """Making one changes nothing on disk. With a `remote`, `path` is that URL's staging copy."""

    def __init__(self, path: Path, job: str = "train", remote: RemoteCopy | None = None) -> None:
        self.path, self.job, self._remote = path, job, remote
        self.location = remote.location if remote else str(path)
        """The folder as the user knows it, without credentials."""
        self._metrics, self._steps = ResultLog(path / "metrics.jsonl"), SavedSteps(path)
        self._routing = StepRouting(path)
        self._open: ExitStack | None = None
        self._is_taken = False
        self._format, self._status = 1, Status()
        self.id = uuid.uuid4().hex[:12]
        self.held_out_by = "content"
        """A run keeps the rule that it began with, or it would train on its held-out tasks."""
        if path.exists() and not path.is_dir():
            raise ConfigError(f"run.dir: {path} is a file, not a folder")
        if not remote:
            self._identify([name for name in OWN_NAMES if (path / name).exists()])

    @classmethod
    def at(cls, setting: str | None, job: str = "train") -> "RunFolder":
        if setting is None:
            name = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
            return cls(Path.home() / "rollout-runs" / name, job)
        if "://" in setting and not setting.startswith("file://"):
            return cls._at_url(setting, job)
        path = Path(setting.removeprefix("file://")).expanduser().resolve()
        if "working_dir_files" in path.parts:
            raise ConfigError(
                f"run.dir={setting} lies in the Ray job's working directory, "
                "which Ray deletes. Give an absolute path"
            )
        if setting.startswith("file://"):
            return cls._at_url(f"file://{path}", job)
        if (path / MANIFEST).exists():
            raise ConfigError(f"{path} was written as a URL. Give it as run.dir=file://{path}")
        return cls(path, job)

    @classmethod
    def _at_url(cls, url: str, job: str) -> "RunFolder":
        remote = RemoteCopy(url)
        return cls(remote.staging, job, remote)

    @property
    def episodes_url(self) -> str:
        """Where snapshots of unfinished episodes go. It keeps a URL's password: never show it."""
        if not self._remote:
            return f"{self.location}/{EPISODES}"
        base, mark, query = self._remote.url.partition("?")
        return f"{base.rstrip('/')}/{EPISODES}{mark}{query}"

    @property
    def checkpoint(self) -> Path | None:
        """The newest checkpoint, if there is one."""
        return self._steps.newest

    @property
    def has_base(self) -> bool:
        """Whether the next checkpoint can refer to a base that is stored already."""
        return bool((base := self._steps.shared_base) and base.exists())

    def progress(self) -> tuple[int, int]:
        """The newest checkpoint's step, and how many tasks the run had used by then."""
        record = self._steps.record()
        return record.step, record.position

    def check_resumable(self, config: Values) -> None:
        results = (self.path / name for name in RESULT_FILES)
        has_results = any(path.exists() and path.stat().st_size for path in results)
        before = self._saved_config()
        if not before or not (has_results or self.checkpoint or self._last_committed() > 0):
            return
        if changes := refused_changes(before, self._to_save(config), self.job):
            raise ConfigError(
                f"{changes[0].key} differs from the run in {self.location}, so that run cannot "
                f"resume: {'; '.join(map(str, changes))}. Restore it, or choose another run.dir"
            )

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Wraps a job. A remote folder is leased and fetched first, and synced afterwards.

        The way in which the block ends is recorded as the run's status.
        """
        if self._open:
            yield
            return
        with ExitStack() as stack:
            if self._remote:
                self._identify(stack.enter_context(self._remote.following()))
            stack.enter_context(naming_a_full_disk(self.path))
            stack.callback(setattr, self, "_open", None)
            self._open, self._is_taken = stack, False
            if self._steps.record().steps_to_trim:
                # A run that was killed after its last checkpoint never gets to `writing` again.
                with suppress(ConfigError), self._locked():
                    self._steps.tidy()
            yield
            if not self._is_taken:
                self._record_that_no_work_was_left()

    @contextmanager
    def writing(self, config: Values) -> Iterator[None]:
        """Takes the folder for this process alone, and puts it back to its last committed step.

        It stays taken for as long as it is open, since a job writes its last files after this.
        """
        with self.opened():
            if self._open and not self._is_taken:
                self._open.enter_context(self._taken(list(secrets_in(config))))
            self._metrics.mend()
            # The config comes after its rollback, or a kill in between would hide the change.
            self._roll_back(now := self._to_save(config))
            self.write("config.yaml", yaml.safe_dump(now, sort_keys=False))
            with self._remote.pushing() if self._remote else nullcontext():
                yield

    @asynccontextmanager
    async def watched(self) -> AsyncIterator[None]:
        """Stops the block with a RunError once the URL is another driver's, or out of reach."""
        async with self._remote.watched() if self._remote else nullcontext():
            yield

    async def keep_up(self) -> None:
        """Waits while a URL is far behind. For jobs that write much and take no checkpoints."""
        if self._remote and self._remote.is_behind:
            await asyncio.to_thread(self._remote.catch_up)

    def write(self, name: str, text: str) -> None:
        with self._changing():
            write_atomic(self.path / name, [text])

    def metrics(self) -> list[dict[str, Any]]:
        return self._metrics.read()

    def last_step(self) -> dict[str, Any] | None:
        """The last line of the metrics."""
        return self._metrics.last()

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        with self._changing():
            self._metrics.append(_finite(metrics))

    def amend_metrics(self, step: int, metrics: Mapping[str, float]) -> None:
        """Adds to the line of an earlier step."""
        more = _finite(metrics)
        with self._changing():
            self._metrics.replace(m | more if m["step"] == step else m for m in self._metrics)

    def groups(self, step: int) -> list[dict[str, Any]]:
        return self._routing.put_back(self._steps.groups(step).read(), step)

    def add_groups(self, step: int, groups: Iterable[Mapping[str, Any]]) -> None:
        """Stores the complete batch, which a resumed run may have to train on again."""
        with self._changing():
            self._steps.groups(step).replace(self._routing.take_from(groups, step))

    async def store_groups(self, step: int, groups: Iterable[Mapping[str, Any]]) -> None:
        """Like `add_groups`, while the event loop goes on."""
        await _in_thread(self.add_groups, step, groups)

    def env_state(self, step: int) -> dict[str, Any] | None:
        """The environments' state and backlog after a step, if they had any."""
        checkpoint = self.path / "checkpoints" / f"step-{step}"
        paths = (self._steps.state_file(step), checkpoint / ENV_STATE)
        return next((json.loads(path.read_bytes()) for path in paths if path.exists()), None)

    def add_env_state(self, step: int, state: Mapping[str, Any]) -> None:
        with self._changing():
            write_atomic(self._steps.state_file(step), [json.dumps(state)])

    def add_evaluation(self, step: int, samples: Iterable[Mapping[str, Any]]) -> None:
        with self._changing():
            self._steps.evaluation(step).replace(samples)

    @asynccontextmanager
    async def new_checkpoint(
        self,
        step: int,
        position: int,
        keep: int | None,
        keep_groups: int | None = None,
        best: int | None = None,
        alone: Callable[[Work], Awaitable[None]] = lambda commit: commit(),
    ) -> AsyncIterator[Path]:
        """Older checkpoints and surplus groups go only once the block has filled the new one.

        Later steps may be stored meanwhile. `alone` runs the commit while nothing reads what goes.
        """
        record = Record(step, position, self.progress()[0], keep, keep_groups, best)
        with self._changing():
            draft = self._steps.begin_checkpoint(record)

        async def commit() -> None:
            if self.progress()[0] != step or not self.checkpoint:  # `alone` may run it again.
                await _in_thread(self._commit, draft, record)

        try:
            with naming_the_trainers_full_disk(self.path):
                yield draft
            await _in_thread(self._seal, draft, record)
            await alone(commit)
        finally:
            await _in_thread(lambda: shutil.rmtree(draft, ignore_errors=True))

    @contextmanager
    def _taken(self, secrets: Collection[str]) -> Iterator[None]:
        def error_log_time() -> int | None:
            path = self.path / ERROR_LOG
            return path.stat().st_mtime_ns if path.exists() else None

        with self._locked():
            self._steps.tidy()  # On a full disk, this may make the room for the status.
            self._write_identity(status := Status())
            self._is_taken, before = True, error_log_time()
            try:
                with naming_a_full_disk(self.path):
                    yield
            except BaseException as error:
                ended = status.ended_by(error, secrets)
                self._record_end(replace(ended, has_error_log=error_log_time() != before))
                raise
            self._record_end(status.ended_by(None))

    def _record_that_no_work_was_left(self) -> None:
        """An earlier start may have been stopped or killed after its last piece of work."""
        path = self.path / "run.json"
        status = json.loads(path.read_text()).get("status") if path.exists() else None
        if status and status["state"] != "finished":
            with suppress(ConfigError), self._locked():  # If another driver has it, that one tells.
                self._record_end(Status(started=status["started"]).ended_by(None))

    def _record_end(self, status: Status) -> None:
        try:
            self._write_identity(status)
        except (RunError, OSError) as error:  # It must not hide why the run ended.
            log.warning(f"run.json does not record that the run has {status.state}: {error}")

    def _write_identity(self, status: Status) -> None:
        self._status = status
        identity = {"format": self._format, "id": self.id, "job": self.job}
        values = identity | {"held_out_by": self.held_out_by, "status": asdict(status)}
        self.write("run.json", json.dumps(values) + "\n")

    def _locked(self) -> AbstractContextManager[None]:
        """A staging folder is locked for as long as it is open."""
        return nullcontext() if self._remote else locked(self.path, self.location)

    def _seal(self, draft: Path, record: Record) -> None:
        with naming_a_full_disk(self.path):
            self._steps.seal_checkpoint(draft, record)
        with self._paused():  # Here, so that the commit does not wait for an earlier upload.
            if (draft / BASE).exists():
                self._format = FORMAT
                self._write_identity(self._status)

    def _commit(self, draft: Path, record: Record) -> None:
        with self._paused(), naming_a_full_disk(self.path):
            self._steps.commit_checkpoint(draft, record)
            self._routing.forget_up_to(record.step)

    def _paused(self) -> AbstractContextManager[None]:
        return self._remote.paused() if self._remote else nullcontext()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        if self._remote and self._remote.failure:
            raise self._remote.failure
        with naming_a_full_disk(self.path):
            yield

    def _identify(self, present: Collection[str]) -> None:
        if (self.path / "run.json").exists():
            identity = json.loads((self.path / "run.json").read_text())
            if identity["format"] > FORMAT:
                raise ConfigError(
                    f"{self.location} was written by a newer release of rollout-cluster"
                )
            if (earlier := identity.get("job", "train")) != self.job:
                raise ConfigError(
                    f"{self.location} holds a `{earlier}` run. Give `{self.job}` another run.dir"
                )
            self.id, self.held_out_by = identity["id"], identity.get("held_out_by", "name")
            self._format = identity["format"]
            return
        for name in OWN_NAMES:
            if name in present:
                raise ConfigError(f"run.dir: {self.location} has a {name} that is not from a run")

    def _saved_config(self) -> Values | None:
        path = self.path / "config.yaml"
        return yaml.safe_load(path.read_bytes()) if path.exists() else None

    def _to_save(self, config: Values) -> Values:
        if name := config.get("model", {}).get("name"):
            before = self.checkpoint and self._saved_config()
            name = pinned_model(name, before["model"].get("name") if before else None)
            config = {**config, "model": {**config["model"], "name": name}}
        return redact({**config, "run": {**config["run"], "dir": self.location}})

    def _last_committed(self) -> int:
        """The last step that the newest checkpoint and stored groups lead to. -1 is before 0."""
        last = self.progress()[0] if self.checkpoint else -1
        for metrics in self._metrics if self.job == "train" else ():
            if (step := metrics["step"]) == last + 1 and (step == 0 or self._can_retake(metrics)):
                last = step
        return last

    def _can_retake(self, metrics: Mapping[str, Any]) -> bool:
        step = metrics["step"]
        if metrics.get("routing/replayed_share") and not self._routing.has(step):
            return False
        return "data/position" in metrics and self._steps.has_complete_batch(step)

    def _roll_back(self, config: Values) -> None:
        before = self._saved_config()
        changes = shaping_changes(before, config) if before else []
        if self.job not in ("train", "sft"):
            if changes:
                self._forget_episodes_after(-1)
            return
        saved, committed = self.progress()[0] if self.checkpoint else -1, self._last_committed()
        step = saved if changes else max(saved, min(committed, config["train"]["steps"]))
        if changes and step < committed:
            start = f"the checkpoint of step {step}" if self.checkpoint else "its start"
            log.warning(f"{'; '.join(map(str, changes))}, so the run goes back to {start}.")
        self._forget_episodes_after(-1 if changes else step)
        if (last := self.last_step()) and last["step"] > step:
            self._metrics.replace(metrics for metrics in self._metrics if metrics["step"] <= step)
        self._steps.forget_after(step)
        self._routing.keep_only(range(saved + 1, step + 1))

    def _forget_episodes_after(self, version: int) -> None:
        """Their snapshots hold tokens from weights that the run no longer has."""

        def is_later(name: str) -> bool:
            match = re.search(r"@(\d+)$", name)
            return match is not None and int(match[1]) > version

        if self._remote:
            self._remote.delete_in(EPISODES, is_later)
            return
        for path in (self.path / EPISODES).rglob("*"):
            if path.is_file() and is_later(path.name):
                path.unlink(missing_ok=True)


def _finite(metrics: Mapping[str, float]) -> dict[str, float | None]:
    return {key: value if math.isfinite(value) else None for key, value in metrics.items()}


async def _in_thread(function: Callable[..., None], *args: Any) -> None:
    work = asyncio.ensure_future(asyncio.to_thread(function, *args))
    try:
        await asyncio.shield(work)
    finally:
        await asyncio.wait([work])  # Its thread cannot be cancelled.
