"""Finds what has changed in a container, by comparing its list of files with a new container's.

An engine's own diff is several times dearer, garbles names that are not UTF-8, misses an edit
that keeps size and mtime, and compares with a group's snapshot rather than the task's image.
"""

import os
import posixpath
import re

from sandboxes.backend import Changes

# The runtime makes the link /dev/fd as the container starts, so a later ctime is a change.
# Folders that the user cannot read are no failure, so the last record marks the end instead.
SCRIPT = r"""
command find / -xdev \( -cnewer /dev/fd -printf + -o -true \) -printf '%y %m %U %G %s %T@ %p\0'
(($? <= 1)) && printf end
"""
PINNED = ("/etc/hosts", "/etc/hostname", "/etc/resolv.conf")
_THE_ENGINES = {
    *PINNED,
    *("/proc", "/sys", "/dev", "/etc/mtab", "/.dockerenv", "/run/.containerenv", "/run/secrets"),
}


def compare(new: bytes, now: bytes) -> Changes | None:
    """Both are outputs of SCRIPT. None unless they are whole."""
    if not (new.endswith(b"\0end") and now.endswith(b"\0end")):
        return None
    before, after = set(new.split(b"\0")), set(now.split(b"\0"))
    was = _are_folders(before - after)
    # What the runtime touched in the new container says nothing of this one.
    written = _are_folders({r for r in after if r not in before or r.startswith(b"+")})
    gone = {path for path, folder in was.items() if written.get(path) != folder}
    # Unpacking an entry changes the mtime of its folder.
    parents = {posixpath.dirname(path) for path in written}
    return Changes(
        written=sorted(parents.union(written)),
        deleted=sorted(path for path in gone if posixpath.dirname(path) not in gone),
    )


def _are_folders(records: set[bytes]) -> dict[str, bool]:
    fields = (os.fsdecode(record).removeprefix("+").partition(" /") for record in records)
    folders = {f"/{path}": facts.startswith("d") for facts, _, path in fields}
    return {path: folder for path, folder in folders.items() if path not in _THE_ENGINES}


def has_entries_in(files: bytes, folder: str) -> bool:
    """`files` is an output of SCRIPT."""
    inside = os.fsencode(posixpath.join(posixpath.normpath(folder), ""))
    return re.search(rb"(?:^|\0)[^/\0]* %b[^\0]" % re.escape(inside), files) is not None
