"""A patch's changes, worked out in full before the first is made."""

import posixpath
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from environments.tools.episode import Episode, ToolFailure
from environments.tools.files import file_failure
from environments.tools.patching.diff import MAX_DIFF_CHARS, unified_diff
from environments.tools.patching.lanes import off_loop
from environments.tools.patching.matching import MAX_FILE_BYTES, check_size
from environments.tools.registry import Result

MAX_TOTAL_BYTES = 8 * 2**20

_MOVE = 'mkdir -p -- "$(dirname -- "$2")" && mv -T -- "$1" "$2"'


@dataclass(frozen=True)
class _Write:
    path: str
    before: bytes | None
    after: bytes


@dataclass(frozen=True)
class _Removal:
    path: str
    destination: str | None


class Changes:
    """Later changes see the effect of earlier ones. The sandbox sees none until `commit`."""

    def __init__(self, episode: Episode, patch_size: int) -> None:
        self._episode = episode
        self._patch_size = patch_size
        self._steps: list[_Write | _Removal] = []
        self._planned: dict[str, bytes | str | None] = {}
        """By path: the new content, the path that it will move from, or None once it is gone."""
        self._diff = ""
        self._bytes = 0

    async def create(self, path: str, text: str) -> None:
        await self._check_free(path)
        self._plan(_Write(path, None, text.encode()))
        self._diff += await off_loop(len(text), unified_diff, path, None, text)

    async def edit(self, path: str, change: Callable[[str], str]) -> None:
        before = await self._read(path, MAX_FILE_BYTES + 1)
        if before is None:
            raise ToolFailure(f"File not found: {path}")
        after, diff = await off_loop(self._patch_size + len(before), _edited, path, before, change)
        self._plan(_Write(path, before, after))
        self._diff += diff

    async def remove(self, path: str, destination: str | None = None) -> None:
        """Deletes a file, or moves it to `destination`."""
        if await self._read(path, 1) is None:
            raise ToolFailure(f"File not found: {path}")
        if destination:
            await self._check_free(destination)
            self._planned[_key(destination)] = self._planned.get(_key(path), path)
            self._diff += f"rename from {path}\nrename to {destination}\n"
        else:
            self._diff += unified_diff(path, "", None)
        self._planned[_key(path)] = None
        self._steps.append(_Removal(path, destination))

    async def commit(self) -> Result:
        files: dict[str, list[str]] = {}

        def note(kind: str, path: str) -> None:
            if path not in files.setdefault(kind, []):
                files[kind].append(path)

        try:
            for step in self._steps:
                if isinstance(step, _Write):
                    await self._write(step)
                    note("files_created" if step.before is None else "files_modified", step.path)
                else:
                    await self._remove(step)
                    note("files_deleted", step.path)
                    if step.destination:
                        note("files_created", step.destination)
        except ToolFailure as failure:
            raise ToolFailure(str(failure), **files) from None
        cut = "\n[The rest of the diff is not shown.]" * (len(self._diff) > MAX_DIFF_CHARS)
        return {"diff": self._diff[:MAX_DIFF_CHARS] + cut, **files}

    def _plan(self, write: _Write) -> None:
        check_size(len(write.after))
        self._bytes += max(len(write.before or b""), len(write.after))
        if self._bytes > MAX_TOTAL_BYTES:
            raise ToolFailure("One patch edits at most 8 MiB of files. Split it.")
        self._planned[_key(write.path)] = write.after
        self._steps.append(write)

    async def _check_free(self, path: str) -> None:
        if await self._read(path, 1) is not None:
            raise ToolFailure(f"{path} already exists.")

    async def _read(self, path: str, size: int) -> bytes | None:
        planned = self._planned.get(_key(path), path)
        if not isinstance(planned, str):
            return planned
        try:
            return await self._episode.sandbox.read_file(planned, size=size)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise file_failure("read", path, error) from None

    async def _write(self, step: _Write) -> None:
        try:
            await self._episode.sandbox.write_file(step.path, step.after)
        except OSError as error:
            # A full disk leaves the file cut short, but has room for what it held.
            if step.before is not None:
                with suppress(OSError):
                    await self._episode.sandbox.write_file(step.path, step.before)
            raise file_failure("write", step.path, error) from None

    async def _remove(self, step: _Removal) -> None:
        script = _MOVE if step.destination else 'rm -- "$1"'
        result = await self._episode.script(script, step.path, step.destination or "")
        if result.exit_code != 0:
            raise ToolFailure(result.stderr.strip() or f"Cannot remove {step.path}.")


def _key(path: str) -> str:
    return posixpath.normpath(path)


def _edited(path: str, data: bytes, change: Callable[[str], str]) -> tuple[bytes, str]:
    """Bytes that are not UTF-8, and Windows line endings, come through unchanged."""
    newlines = data.count(b"\n")
    check_size(len(data), newlines)
    windows = 0 < newlines == data.count(b"\r\n")
    before = (data.replace(b"\r\n", b"\n") if windows else data).decode(errors="surrogateescape")
    after = change(before)
    check_size(len(after), after.count("\n"))
    diff = unified_diff(path, before, after).encode(errors="replace").decode()
    if windows:
        after = after.replace("\r\n", "\n").replace("\n", "\r\n")
    return after.encode(errors="surrogateescape"), diff
