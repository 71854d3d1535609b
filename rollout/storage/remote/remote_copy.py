"""Keeps a URL a few seconds behind its staging folder, from a thread, for as long as a job runs."""

import asyncio
import hashlib
import logging
import os
import threading
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from errno import ENOSPC
from pathlib import Path

from environments.data.jsonl import write_atomic
from rollout.errors import ConfigError, RunError
from rollout.storage.local_disk import LOCK, locked, naming_a_full_disk
from rollout.storage.remote.lease import Lease
from rollout.storage.remote.mirror import MANIFEST, Mirror
from rollout.storage.remote.store import Store, StoreError, without_credentials

log = logging.getLogger(__name__)

PUSH_SECONDS = 2.0
MAX_LAG_SECONDS = 60.0
PATIENCE_SECONDS = 600.0
"""How long the store may fail before the run stops."""
TRIES = 3
"""For a push that the job waits for."""


class RemoteCopy:
    def __init__(self, url: str) -> None:
        self.url, self.location = url, without_credentials(url)
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        name = hashlib.sha256(self.location.encode()).hexdigest()[:16]
        self.staging = cache / "rollout-cluster" / "staging" / name
        self._pushing = threading.RLock()
        self._pushed = time.monotonic()
        self._failing_since: float | None = None
        self._failure: RunError | None = None

    @contextmanager
    def following(self) -> Iterator[list[str]]:
        """Takes the lease and fetches the run. At the end, the URL has all that was written.

        Yields the names at the URL, unless a manifest there vouches for them.
        """
        with self._refusing():
            self._store = Store(self.url)
        with locked(self.staging, self.location), ExitStack() as stack:
            folder = Path(self.url.removeprefix("file://"))
            if folder.is_absolute() and (folder / LOCK).exists():  # It has been run by its path.
                stack.enter_context(locked(folder, self.location))
            with naming_a_full_disk(self.staging), self._refusing():
                writer = self._staging_id()
                self._lease = Lease(Store(self.url), writer)
                self._mirror = Mirror(self.staging, self._store, writer, self._lease.confirm)
                stack.enter_context(self._lease.held())
                self._mirror.pull()
                names = self._store.names()
            self._pushed, self._has_written = time.monotonic(), False
            self._failing_since = self._failure = None
            try:
                yield [] if MANIFEST in names else names
            except BaseException:
                if self._has_written and not self.failure:
                    try:
                        self._finish()
                    except RunError as error:  # The first error is the one to report.
                        log.warning(str(error))
                raise
            self._finish()

    @asynccontextmanager
    async def watched(self) -> AsyncIterator[None]:
        """Cancels the block when there is a `failure`, and raises that."""

        async def watch(deadline: asyncio.Timeout) -> None:
            while not self.failure:
                await asyncio.sleep(PUSH_SECONDS / 4)
            deadline.reschedule(0)

        try:
            async with asyncio.timeout(None) as deadline:
                watcher = asyncio.create_task(watch(deadline))
                try:
                    yield
                finally:
                    watcher.cancel()
        except TimeoutError:
            if self.failure:
                raise self.failure from None
            raise

    @contextmanager
    def pushing(self) -> Iterator[None]:
        self._has_written = True
        self._push()
        done = threading.Event()
        thread = threading.Thread(target=self._push_until, args=(done,), name="push", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Catches up, and then lets files be changed and removed with no push reading them."""
        with self._pushing:
            self._try_to_push()
            yield

    def _push(self, whole: bool = False) -> None:
        for tries_left in reversed(range(TRIES)):
            try:
                with self._pushing:
                    self._mirror.push(whole)
                return
            except StoreError as error:
                if not tries_left:
                    raise self._unreachable(error) from None
                time.sleep(PUSH_SECONDS)

    def delete_in(self, folder: str, chosen: Callable[[str], bool]) -> None:
        """For a folder that others write to straight, and that the copy leaves alone."""
        with self._pushing, self._refusing():
            for name in filter(chosen, self._store.sizes(folder)):
                self._lease.confirm()
                self._store.delete(name)

    def catch_up(self) -> None:
        with self._pushing:
            if self.is_behind:
                self._try_to_push()

    @property
    def is_behind(self) -> bool:
        return time.monotonic() - self._pushed > MAX_LAG_SECONDS

    @property
    def failure(self) -> RunError | None:
        """Why the run must stop."""
        return self._lease.lost or self._failure

    def _finish(self) -> None:
        # A log that was written anew gets its own name back only in the second push.
        self._push(whole=True)
        self._push(whole=True)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            if isinstance(cause := error.__context__, OSError) and cause.errno == ENOSPC:
                raise OSError(ENOSPC, "", f"{self.location} or its staging copy") from None
            raise ConfigError(f"run.dir: cannot use {self.location}: {error}") from None

    def _push_until(self, done: threading.Event) -> None:
        while not done.wait(PUSH_SECONDS) and not self.failure:
            with self._pushing:
                self._try_to_push()

    def _try_to_push(self) -> None:
        started = time.monotonic()
        try:
            self._mirror.push()
            self._pushed, self._failing_since = started, None
        except RunError as error:
            self._failure = error
        except Exception as error:  # Whatever it is, the copy must not end in silence.
            if self._failing_since is None:
                self._failing_since = started
                log.warning(f"Writing to {self.location} failed, and is tried again: {error}")
            if time.monotonic() - self._failing_since > PATIENCE_SECONDS:
                self._failure = self._unreachable(error)

    def _unreachable(self, error: Exception) -> RunError:
        return RunError(
            f"cannot write to {self.location}: {error}. What it lacks is in {self.staging}, "
            "and the same command on this machine sends that and resumes the run"
        )

    def _staging_id(self) -> str:
        path = self.staging / ".id"
        if not path.exists():
            write_atomic(path, [uuid.uuid4().hex])
        return path.read_text()
