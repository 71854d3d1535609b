"""Opens a run folder for a job: its identity, its lock, its status and its new checkpoints."""

import json
import logging
import shutil
import time
import uuid
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterator,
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

import yaml

from environments.data.redaction import secrets_in
from rollout.config.resume import Values
from rollout.errors import ConfigError, RunError
from rollout.storage.checkpoints import Record
from rollout.storage.local_disk import locked, naming_a_full_disk, naming_the_trainers_full_disk
from rollout.storage.remote.mirror import MANIFEST
from rollout.storage.remote.remote_copy import RemoteCopy
from rollout.storage.resuming import RESULT_FILES as RESULT_FILES
from rollout.storage.resuming import ResumableRun
from rollout.storage.run_records import EPISODES as EPISODES
from rollout.storage.run_records import in_thread
from rollout.storage.status import ERROR_LOG, FORMAT, Status
from train.checkpoint_base import BASE

log = logging.getLogger(__name__)

OWN_NAMES = ("config.yaml", "metrics.jsonl", "groups", "checkpoints", *RESULT_FILES)

Work = Callable[[], Awaitable[None]]


class RunFolder(ResumableRun):
    """Making one changes nothing on disk. With a `remote`, `path` is that URL's staging copy."""

    def __init__(self, path: Path, job: str = "train", remote: RemoteCopy | None = None) -> None:
        super().__init__(path, job, remote)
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
                await in_thread(self._commit, draft, record)

        try:
            with naming_the_trainers_full_disk(self.path):
                yield draft
            await in_thread(self._seal, draft, record)
            await alone(commit)
        finally:
            await in_thread(lambda: shutil.rmtree(draft, ignore_errors=True))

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
