"""Packs the files by which a box differs from a new one, and makes a new one differ likewise.

Both run inside the box with the policy's own rights. Whatever tar so much as warns of, such as a
socket, an unreadable file or a hard link to a file that stays behind, means that nothing is saved.
"""

import asyncio
import os
from collections.abc import Callable, Iterable, Sequence

from sandboxes import wire
from sandboxes.backend import UNKNOWN_BYTE, Changes
from sandboxes.control import Control
from sandboxes.interface import BadState
from sandboxes.output import Prefix
from sandboxes.state import Header, StateWriter, Unsavable
from sandboxes.wire import quote

_CHUNK = 1 << 20
_XATTRS = "--xattrs --xattrs-include='user.*' --xattrs-include=security.capability"

# Leaves the entries to pack in `entries`. One whose parent is no longer a folder has gone with it.
# Folders of other users are listed only for what changed in them, and a new box has them too.
_CHOOSE = r"""
declare -A kinds=([/]=folder)
for path in "${written[@]}"; do
  [[ ${kinds[${path%/*}/]} == folder && ! ${kinds[$path/]} ]] || continue
  if [[ -d $path && ! -L $path ]]; then
    kinds[$path/]=folder
    ((EUID == 0)) || [[ -O $path ]] || continue
  elif [[ -e $path || -L $path ]]; then
    kinds[$path/]=other
    ((EUID == 0)) || [[ -O $path || -L $path ]] || exit
  else
    continue
  fi
  entries+=("${path#/}")
done
for path in "${modified[@]}"; do
  [[ ${kinds[$path/]} == other ]] && printf '%s\0' "$path"
done
say chosen
for path in "${expected[@]}"; do
  [[ -e $path || -L $path ]] || printf '%s\0' "$path"
done
say checked
"""
# `head` ends tar at the limit, which closing the channel does not on every back end.
_PACK = rf"""
options=(-c --format=posix --pax-option=delete=atime,delete=ctime --numeric-owner --sparse
  --check-links {_XATTRS} --anchored --no-wildcards "${{without[@]}}" "${{trees[@]}}" dev/shm/*)
{{ complaints=$(
  exec 2>&1
  set -o pipefail
  if ((${{#entries[@]}})); then
    printf '%s\0' "${{entries[@]}}" | tar "${{options[@]}}" --no-recursion --null -T -
  else
    exec tar "${{options[@]}}"
  fi | head -c "$limit" >&5
); }} 5>&1 && [[ ! $complaints ]]
"""
_UNPACK = rf"""
for path in "${{not_folders[@]}}"; do [[ -d $path && ! -L $path ]] && deleted+=("$path"); done
for ((i = 0; i < ${{#deleted[@]}}; i += 256)); do rm -rf -- "${{deleted[@]:i:256}}" || exit; done
say ready
head -c "$size" | {{
  tar -xp -C / --numeric-owner --delay-directory-restore {_XATTRS}
  status=$?
  cat >/dev/null
  exit $status
}}
"""


async def pack(
    control: Control,
    changes: Changes,
    header: Callable[[list[str], list[str]], Header],
    limit: int,
) -> bytes:
    """The whole state. `header` is given the paths that are deleted, and that are not folders."""
    if len(changes.added) + len(changes.modified) > limit // 512:  # Each takes a block at least.
        raise Unsavable("the state is over its size limit")
    many = len(changes.added) + len(changes.modified) + len(changes.deleted) > 500
    request = (
        await asyncio.to_thread(_request, changes, limit) if many else _request(changes, limit)
    )
    async with control.request(request) as call:
        lists = []
        for step in (b"chosen", b"checked"):
            paths = Prefix(limit)
            if await call.report(paths.add) != step:
                call.finished = True
                raise Unsavable("a changed file belongs to another user, or lies in /dev")
            lists.append(os.fsdecode(bytes(paths.data)).split("\0")[:-1])
        not_folders, missing = lists
        writer = StateWriter(header([*changes.deleted, *missing], not_folders), limit)
        if await call.finish(writer.add, eager=_CHUNK):
            raise Unsavable("tar failed or warned")
    return writer.finish()


async def unpack(control: Control, header: Header, archive: memoryview) -> None:
    lists = _array("deleted", header.deleted) + _array("not_folders", header.not_folders)
    errors = Prefix(2000)
    async with control.request(f"({lists} size={len(archive)}; {_UNPACK}) 2>&1") as call:
        if await call.report(errors.add) == b"ready":
            sending = asyncio.create_task(_send(call.line, archive))
            try:
                if not await call.finish(errors.add):
                    return
            finally:
                sending.cancel()
                await asyncio.gather(sending, return_exceptions=True)
    raise BadState(f"the saved files could not be unpacked: {errors.data.decode(errors='replace')}")


async def read_pinned(control: Control, paths: Sequence[str]) -> bytes:
    """Something that changes when the contents of these small files do."""
    contents = Prefix(1 << 16)
    read = """text=; IFS= read -r -d '' -n 16384 text <"$path"; printf '%s\\0' "$text" """
    async with control.request(f"for path in {_words(paths)}; do {read}; done") as call:
        await call.finish(contents.add)
    return bytes(contents.data)


async def _send(line: wire.Wire, archive: memoryview) -> None:
    for start in range(0, len(archive), _CHUNK):
        await line.send(bytes(archive[start : start + _CHUNK]))
        await asyncio.sleep(0)


def _request(changes: Changes, limit: int) -> str:
    written = " ".join(map(_pattern, sorted({*changes.added, *changes.modified})))
    modified = " ".join(map(_pattern, changes.modified))
    return f"""(
        shopt -s nullglob dotglob
        cd / || exit
        for path in /dev/*; do [[ -f $path && ! -L $path ]] && exit; done
        written=({written}) modified=({modified}) limit={limit}
        {_array("expected", changes.expected)}
        {_array("trees", ["."] if changes.everything else [])}
        {_array("without", (f"--exclude=.{path}" for path in changes.without))}
        {_CHOOSE}{_PACK}
    )"""


def _pattern(path: str) -> str:
    """A word for the path. Where bytes are unknown it may match more, which does no harm."""
    return r"[$'\x80'-$'\xff']*".join(map(quote, path.split(UNKNOWN_BYTE)))


def _array(name: str, words: Iterable[str]) -> str:
    return f"{name}=({_words(words)});"


def _words(words: Iterable[str]) -> str:
    return " ".join(map(quote, words))
