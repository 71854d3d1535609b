"""Makes a used box as new, and takes the fingerprint that shows whether it is.

The reset only removes: processes, and files that a new box lacks. Whatever else an episode has
changed shows in the fingerprint, and that box is destroyed. Both run inside it, with the policy's
own rights.
"""

import asyncio
import io
import logging
import re
import tarfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from sandboxes.control import Control
from sandboxes.jail import PIPES
from sandboxes.wire import quote

logger = logging.getLogger(__name__)

SECONDS = 10
MOST_RESETS = 100
"""Process ids go on counting, and the kernel's caches of a box grow."""
_LIMIT = 1 << 22

# Stopped first, a process can hardly fork faster than it is listed. But the kernel wakes a group
# that loses its parent, so a listing counts only if the last process id stood still meanwhile.
_CLEAR = r"""
found=
read -r _ _ _ _ before </proc/loadavg
kill -STOP -1
for process in /proc/[0-9]*; do
  case ${process##*/} in
    1 | "$BASHPID" | "$supervisor") ;;
    *) found=1; kill -KILL "${process##*/}" ;;
  esac
done
read -r _ _ _ _ after </proc/loadavg
((supervisor)) && kill -CONT "$supervisor"
[[ $found || $before != "$after" ]] || printf empty"""
_WHOLE_BOX = "/proc/net/dev /proc/sysvipc/{msg,sem,shm} /proc/keys"
_EACH_PROCESS = "{stat,status,limits,oom_score_adj,coredump_filter}"
_READ = r"""text=; IFS= read -r -d '' text <"$file"; printf '%s\0%s\0' "${file##*/}" "$text" """
_TAR = (
    f"tar -cP --exclude={PIPES} --one-file-system --sort=name --numeric-owner --mtime=@0 "
    "--format=posix --pax-option=exthdr.name=x,delete=atime,delete=ctime,delete=mtime "
    "--xattrs --xattrs-include='*'"
)
_INHERITED_STATUS = re.compile(rb"(?m)^(?:TracerPid|Cpus_allowed|Mems_allowed):.*")
_NICE, _PRIORITY, _POLICY = 16, 37, 38
"""Fields of /proc/PID/stat, counted from the one after the name."""


@dataclass(frozen=True)
class Fingerprint:
    folders: tuple[str, ...]
    files: bytes
    """An archive of the folders, with everything but times."""
    kernel: tuple[bytes, ...]
    """The network's counters, System V objects, keys, and what a new process would inherit."""


async def clear(control: Control, new: Fingerprint, supervisor: int) -> None:
    """Spares process 1, the control line and the shell's supervisor. The caller sets a deadline."""
    pause = 0.001
    while await control.output(f"supervisor={supervisor}; {_CLEAR}", _LIMIT) != b"empty":
        await asyncio.sleep(pause)
        pause = min(2 * pause, 0.1)  # The supervisor needs a turn to reap.
    await control.output(_removal(new), 0)


async def fingerprint(
    control: Control, folders: Sequence[str], supervisor: int
) -> Fingerprint | None:
    """None if the box cannot give one."""
    files = f"{_WHOLE_BOX} /proc/{{1,$BASHPID,{supervisor}}}/{_EACH_PROCESS}"
    archive = f"{_TAR} {' '.join(map(quote, folders))}"
    script = f"for file in {files}; do {_READ}; done; printf 'tar\\0'; {archive}; printf '\\0%s' $?"
    facts, _, rest = (await control.output(script, _LIMIT)).partition(b"\0tar\0")
    archived, _, status = rest.rpartition(b"\0")
    if status != b"0":
        return None
    fields = facts.split(b"\0")
    return Fingerprint(tuple(folders), archived, tuple(map(_lasting, fields[::2], fields[1::2])))


@cache
def warn_of_no_fingerprint() -> None:
    logger.warning("Sandboxes are not reused, since they lack GNU tar 1.28 or newer.")


@lru_cache(16)
def _removal(new: Fingerprint) -> str:
    with tarfile.open(fileobj=io.BytesIO(new.files)) as archive:
        patterns = [re.sub(r"([][*?\\])", r"\\\1", name) for name in archive.getnames() if name]
    spared = " ".join(f"! -path {quote(pattern)}" for pattern in patterns)
    return f"find {' '.join(map(quote, new.folders))} -xdev -mindepth 1 {spared} -delete"


def _lasting(name: bytes, text: bytes) -> bytes:
    """Leaves out what changes by itself."""
    if name == b"status":
        return b"".join(_INHERITED_STATUS.findall(text))
    if name == b"stat":
        fields = text.rpartition(b") ")[2].split()
        return b" ".join(f for n, f in enumerate(fields) if n in (_NICE, _PRIORITY, _POLICY))
    if name == b"keys":
        return b" ".join(line.partition(b" ")[0] for line in text.splitlines())
    return text
