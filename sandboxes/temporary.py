"""Temporary folders that do not outlast a killed run for long.

Each is named for the process that made it. Making one removes those beside it whose process is
surely dead, and nothing else.
"""

import atexit
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sandboxes.owner import is_dead, new_owner

SHORT_PLACES = ("/tmp", "/var/tmp", "/dev/shm")
PARENT_VARIABLE = "ROLLOUT_TMPDIR"
"""Takes TMPDIR's place. An embedded cluster sets it, so that its actors' folders go with it."""
_PREFIX = "rollout-"
_NAME = re.compile(rf"{_PREFIX}[a-z]+-([0-9a-f-]+)\.\w+")


def temporary_folder(kind: str, parent: Path | None = None) -> tempfile.TemporaryDirectory[str]:
    """Use it in place of TemporaryDirectory. `kind` is one word in small letters."""
    if not re.fullmatch("[a-z]+", kind):
        raise ValueError(f"a temporary folder's kind is one word in small letters, not {kind!r}")
    parent = parent or Path(os.getenv(PARENT_VARIABLE) or tempfile.gettempdir())
    _remove_abandoned(parent)
    prefix = f"{_PREFIX}{kind}-{new_owner()}."
    return tempfile.TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True)


@contextmanager
def short_path(folder: str) -> Iterator[Path]:
    """A link to a `temporary_folder`, for Unix sockets, whose paths have at most 107 bytes.

    The files themselves stay under TMPDIR, which may be the only place with room for them.
    """
    for place in map(Path, SHORT_PLACES):
        link = place / f"{_PREFIX}{secrets.token_hex(4)}"
        with suppress(OSError):
            link.symlink_to(folder)
            break
    else:
        raise OSError(f"sockets need a short path, and none of {', '.join(SHORT_PLACES)} takes one")
    try:
        _remove_abandoned(place)
        yield link
    finally:
        link.unlink(missing_ok=True)


@contextmanager
def catching_temporary_files(kind: str) -> Iterator[None]:
    """What a library makes with `tempfile` in the block goes in a folder that ends with us."""
    atexit.register((folder := temporary_folder(kind)).cleanup)
    before, tempfile.tempdir = tempfile.tempdir, folder.name
    try:
        yield
    finally:
        tempfile.tempdir = before


def _remove_abandoned(parent: Path) -> None:
    for path in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # Another run may be removing it too.
            is_link = path.is_symlink()
            named = _NAME.fullmatch((path.readlink() if is_link else path).name)
            if not (named and path.lstat().st_uid == os.getuid() and is_dead(named[1])):
                continue
            if is_link:
                path.unlink()
            else:
                shutil.rmtree(path, ignore_errors=True)
