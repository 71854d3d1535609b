"""Reports two problems of the local disk: a folder that is in use, and a lack of space."""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rollout.errors import ConfigError, RunError

LOCK = ".lock"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_NEARLY_NOTHING_BYTES = 2**16


@contextmanager
def locked(folder: Path, location: str) -> Iterator[None]:
    """The kernel lets go of the lock when this process ends, however it ends."""
    try:
        with naming_a_full_disk(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / LOCK).open("w")
    except OSError as error:
        raise ConfigError(f"run.dir: cannot write to {folder}: {error.strerror}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"another run is using {location}") from None
        yield


@contextmanager
def naming_a_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_FULL:
            raise
        raise _full(f"the disk is full, so {error.filename or folder} was not written") from error


@contextmanager
def naming_the_trainers_full_disk(folder: Path) -> Iterator[None]:
    """The trainer's errors come from another process, in the words of whichever library wrote."""
    try:
        yield
    except Exception as error:
        failed = f"so no checkpoint was written to {folder}"
        own = isinstance(error, OSError) and error.errno in _DISK_FULL
        if own or shutil.disk_usage(folder).free < _NEARLY_NOTHING_BYTES:
            raise _full(f"the disk is full, {failed}") from error
        text = f"{error} {getattr(error, 'details', '')}"
        if any(os.strerror(number) in text for number in _DISK_FULL):
            raise _full(f"the disk is full, here or on a trainer's node, {failed}") from error
        raise


def _full(what: str) -> RunError:
    return RunError(
        f"{what}. Nothing saved before is lost. Make room, and the same command resumes the run"
    )
