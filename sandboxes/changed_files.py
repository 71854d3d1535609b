"""Packs the files by which a box differs from a new one, and makes a new one differ likewise.

Both run inside the box with the policy's own rights. Whatever tar so much as warns of, such as a
socket, an unreadable file or a hard link to a file that stays behind, means that nothing is saved.
"""

import asyncio
import os
from collections.abc import Iterable
from dataclasses import replace

from sandboxes import wire
from sandboxes.backend import Changes
from sandboxes.control import Control
from sandboxes.interface import BadState
from sandboxes.output import Prefix
from sandboxes.state import Header, StateWriter, Unsavable
from sandboxes.wire import quote

_CHUNK = 1 << 20
_XATTRS = "--xattrs --xattrs-include='user.*' --xattrs-include=security.capability"

# Leaves the entries to pack in `entries`. Folders of other users are named only for what changed in
# them, and a new box has them too.
_CHOOSE = r"""
for path in /dev/*; do [[ -f $path && ! -L $path ]] && exit; done
if ((EUID == 0)); then
  entries=("${written[@]/#/.}")
else
  for path in "${written[@]}"; do
    if [[ -d $path && ! -L $path ]]; then
      [[ -O $path ]] || continue
      [[ -r $path && -x $path ]] || exit
    else
      [[ -O $path || -L $path ]] || exit
    fi
    entries+=(".$path")
  done
fi
for path in "${expected[@]}"; do
  [[ -e $path || -L $path ]] || printf '%s\0' "$path"
done
say chosen
"""
_PACK = rf"""
options=(-c --format=posix --pax-option=delete=atime,delete=ctime --numeric-owner --sparse
  --check-links {_XATTRS} --anchored --no-wildcards "${{without[@]}}" "${{trees[@]}}" dev/shm/*)
{{ complaints=$(
  ((${{#entries[@]}})) && exec < <(printf '%s\0' "${{entries[@]}}") || exec </dev/null
  exec tar "${{options[@]}}" --no-recursion --null -T - 2>&1 >&5
); }} 5>&1 && [[ ! $complaints ]]
"""
_UNPACK = rf"""
export LC_ALL=C
for ((i = 0; i < ${{#deleted[@]}}; i += 256)); do rm -rf -- "${{deleted[@]:i:256}}" || exit; done
say ready
head -c "$size" | {{
  tar -xp -C / --numeric-owner --delay-directory-restore {_XATTRS}
  status=$?
  cat >/dev/null
  exit $status
}}
"""


async def pack(control: Control, changes: Changes, header: Header, limit: int) -> bytes:
    """The whole state, or raises Unsavable."""
    if len(changes.written) > limit // 512:  # Each takes a block at least.
        raise Unsavable("the state is over its size limit")
    many = len(changes.written) > 500
    request = await asyncio.to_thread(_request, changes) if many else _request(changes)
    async with control.request(request) as call:
        printed = Prefix(1 << 16)
        if await call.report(printed.add) != b"chosen":
            call.finished = True
            raise Unsavable("a changed file cannot be read, is another user's, or lies in /dev")
        missing = os.fsdecode(bytes(printed.data)).split("\0")[:-1]
        try:
            writer = StateWriter(replace(header, deleted=[*header.deleted, *missing]), limit)
            status = await call.finish(writer.add, eager=_CHUNK)
        except Unsavable:
            await control.kill(call.pid)  # Closing its channel does not end tar on every back end.
            raise
    if status:
        raise Unsavable("tar failed or warned")
    return writer.finish()


async def unpack(control: Control, header: Header, archive: memoryview) -> None:
    deleted = _array("deleted", header.deleted)
    errors = Prefix(2000)
    async with control.request(f"({deleted} size={len(archive)}; {_UNPACK}) 2>&1") as call:
        if await call.report(errors.add) == b"ready":
            sending = asyncio.create_task(_send(call.line, archive))
            try:
                if not await call.finish(errors.add):
                    return
            finally:
                sending.cancel()
                await asyncio.gather(sending, return_exceptions=True)
    raise BadState(f"the saved files could not be unpacked: {errors.data.decode(errors='replace')}")


async def _send(line: wire.Wire, archive: memoryview) -> None:
    for start in range(0, len(archive), _CHUNK):
        await line.send(bytes(archive[start : start + _CHUNK]))
        await asyncio.sleep(0)


def _request(changes: Changes) -> str:
    return f"""(
        shopt -s nullglob dotglob
        cd / || exit
        export LC_ALL=C
        {_array("written", changes.written)}
        {_array("expected", changes.expected)}
        {_array("trees", ["."] if changes.everything else [])}
        {_array("without", (f"--exclude=.{path}" for path in changes.without))}
        {_CHOOSE}{_PACK}
    )"""


def _array(name: str, words: Iterable[str]) -> str:
    return f"{name}=({' '.join(map(quote, words))});"
