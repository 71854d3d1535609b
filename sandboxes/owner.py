"""Labels what a pool makes with its process, and tells when that process is surely dead."""

import hashlib
import os
import re
import secrets
from pathlib import Path

_LABEL = re.compile(r"([0-9a-f]{12})-(\d+)-(\d+)-[0-9a-f]{6}")


def new_owner() -> str:
    """A label of at most 48 digits, small letters and hyphens, different for every pool."""
    pid = os.getpid()
    return f"{_scope()}-{pid}-{_start_tick(pid)}-{secrets.token_hex(3)}"


def is_dead(owner: str) -> bool:
    """False also for an owner that cannot be seen from here, such as one on another machine."""
    match = _LABEL.fullmatch(owner)
    return bool(match and match[1] == _scope() and _start_tick(int(match[2])) != match[3])


def _scope() -> str:
    """Names the set of processes that this one can see by their ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        scope = f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:  # Without /proc nobody can be proved dead.
        return secrets.token_hex(6)
    return hashlib.sha256(scope.encode()).hexdigest()[:12]


def _start_tick(pid: int) -> str:
    """Tells a process from a later one with the same id. "0" once it has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return "0"
    return "0" if fields[0] == b"Z" else fields[19].decode()
