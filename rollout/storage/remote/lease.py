"""Keeps a URL for one driver, on a store that has no locks.

A driver writes a file of its own and then looks for others, so of two that start at once at least
one sees the other. It rewrites that file as a heartbeat. A lease has expired once another driver
has watched it stand still for its whole term, so no two clocks need agree.
"""

import json
import logging
import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rollout.errors import ConfigError, RunError
from rollout.storage.remote.store import Store, StoreError

log = logging.getLogger(__name__)

FOLDER = ".leases"
TERM_SECONDS = 60.0
BEATS_PER_TERM = 6


class Lease:
    def __init__(self, store: Store, holder: str) -> None:
        """A lease left under the same `holder` is taken at once: the caller knows it is dead."""
        self._store, self._name, self._term = store, f"{FOLDER}/{holder}", TERM_SECONDS
        self._renewing = threading.Lock()
        self._renewed = 0.0
        self.lost: RunError | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        self._take()
        done = threading.Event()
        heart = threading.Thread(target=self._beat_until, args=(done,), name="lease", daemon=True)
        heart.start()
        try:
            yield
        finally:
            done.set()
            heart.join()
            with suppress(StoreError):  # It then expires.
                self._store.delete(self._name)

    def confirm(self) -> None:
        """Comes before each change to the store."""
        if self._may_have_expired():
            self._renew()
        if self.lost:
            raise self.lost

    def _take(self) -> None:
        while True:
            self._outwait(self._others())
            started = time.monotonic()
            self._write()
            if not self._others():
                self._renewed = started
                return
            self._store.delete(self._name)
            # Not the global generator: two drivers of one run have seeded it alike.
            time.sleep(random.SystemRandom().uniform(0, self._term / BEATS_PER_TERM))

    def _outwait(self, others: dict[str, bytes]) -> None:
        if not others:
            return
        term = max(json.loads(content)["seconds"] for content in others.values())
        location, deadline = self._store.location, time.monotonic() + term
        log.info(f"Another driver has a lease on {location}. Waiting {term:g} s for it to expire.")
        expired = False
        while not expired:
            time.sleep(term / BEATS_PER_TERM / 2)
            expired = time.monotonic() > deadline
            if not (now := self._others()):
                return
            if any(others.get(name) != content for name, content in now.items()):
                raise ConfigError(f"another run is using {location}")
        for name in others:
            self._store.delete(name)

    def _beat_until(self, done: threading.Event) -> None:
        while not self.lost and not done.wait(self._term / BEATS_PER_TERM):
            with suppress(StoreError):  # `confirm` lets nothing be written if this persists.
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            started = time.monotonic()
            if not self.lost and self._store.read(self._name) is not None:
                self._write()
                if not (self._may_have_expired() and self._others()):
                    self._renewed = started
                    return
            self.lost = RunError(
                f"this driver lost its lease on {self._store.location}, which another may have "
                "taken over, so it has stopped"
            )

    def _may_have_expired(self) -> bool:
        """With half a term to spare, for a write that is about to start."""
        return time.monotonic() - self._renewed > self._term / 2

    def _write(self) -> None:
        beat = {"seconds": self._term, "beat": uuid.uuid4().hex}
        self._store.write(self._name, json.dumps(beat).encode())

    def _others(self) -> dict[str, bytes]:
        names = (name for name in self._store.names(FOLDER) if name != self._name)
        found = {name: self._store.read(name) for name in names if "/." not in name}
        return {name: content for name, content in found.items() if content}
