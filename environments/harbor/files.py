"""Reads a task's `environment/` and `tests/`, from a folder or from an archive in a row."""

import base64
import io
import posixpath
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from environments.data.rows import Row
from environments.data.text_files import MIB

MAX_FOLDER_MIB = 512
MAX_FILES = 20_000

Files = dict[str, bytes]
_Member = tuple[str, int, IO[bytes] | None]


@dataclass
class Folder:
    files: Files = field(default_factory=dict)
    modes: dict[str, int] = field(default_factory=dict)
    """The permissions of its files and of the folders within it."""

    @property
    def programs(self) -> list[str]:
        return [name for name in self.files if self.modes.get(name, 0) & 0o100]


def read_folder(row: Row, column: str) -> Folder:
    """The column holds a tar archive, as bytes or in base64, or else a Harbor task's folder."""
    source = row.get(column)
    if source is None:
        return Folder()
    try:
        if isinstance(source, Path):
            return _bounded(_folder_members(source))
        data = source if isinstance(source, bytes) else base64.b64decode(source)
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            return _bounded(_archive_members(archive))
    except (ValueError, TypeError, KeyError, OSError, EOFError, tarfile.TarError, zlib.error) as e:
        what = f"{source.name}/" if isinstance(source, Path) else f"{column}, a base64 tar.gz,"
        row.refuse(f"{what} cannot be read: {str(e).splitlines()[0]}")


def as_unix_text(row: Row, name: str, data: bytes) -> str:
    """Bash would take a byte-order mark or a carriage return for part of a command."""
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        row.refuse(f"{name} is not UTF-8. Save it as that")
    return text.replace("\r\n", "\n")


def _folder_members(folder: Path) -> Iterator[_Member]:
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if path.is_dir() and not path.is_symlink():
            yield name, path.stat().st_mode, None
        elif not path.is_file():
            raise ValueError(f"{name} is not a file, a folder or a link to a file")
        # Or a task could have any file of this machine copied into a sandbox with a network.
        elif not path.resolve().is_relative_to(folder.parent.resolve()):
            raise ValueError(f"{name} is a link that leads out of the task's folder")
        else:
            with path.open("rb") as file:
                yield name, path.stat().st_mode, file


def _archive_members(archive: tarfile.TarFile) -> Iterator[_Member]:
    for member in archive:
        name = posixpath.normpath(member.name)
        if name.startswith("/") or ".." in name.split("/"):
            raise ValueError(f"{member.name} lies outside it")
        if not ((file := archive.extractfile(member)) or member.isdir()):
            raise ValueError(f"{name} is not a file, a folder or a link to a file")
        if name != ".":
            yield name, member.mode, file


def _bounded(members: Iterable[_Member]) -> Folder:
    folder, room = Folder(), MAX_FOLDER_MIB * MIB
    for count, (name, mode, file) in enumerate(members, 1):
        size = file.seek(0, io.SEEK_END) if file else 0
        room -= size
        if room < 0 or count > MAX_FILES:
            raise ValueError(f"it holds more than {MAX_FOLDER_MIB} MiB or {MAX_FILES:,} files")
        folder.modes[name] = mode & 0o777
        if file:
            file.seek(0)
            folder.files[name] = file.read(size)
    return folder
