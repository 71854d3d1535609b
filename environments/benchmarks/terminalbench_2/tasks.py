"""A Terminal-Bench task, made from a row with the columns of the hub's data sets."""

import base64
import io
import posixpath
import re
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from environments.data.rows import Row
from environments.data.text_files import MIB
from sandboxes.interface import SandboxSpec

MAX_FOLDER_MIB = 512
MAX_FILES = 20_000
DEFAULT_WORKDIR = "/app"
DEFAULT_TEST_TIMEOUT = 600

Files = dict[str, bytes]


@dataclass(frozen=True)
class TerminalTask:
    name: str
    category: str | None
    difficulty: str | None
    instruction: str
    sandbox: SandboxSpec
    tests: Files
    test_variables: dict[str, str]
    agent_timeout: float | None
    test_timeout: float


def read_task(name: str, row: Row, force_build: bool) -> TerminalTask:
    instruction = row.required("instruction").strip()
    tests = _files(row, "tests_tar")
    if script := row.text("test_sh"):
        tests["test.sh"] = script.encode()
    if not tests.get("test.sh"):
        row.refuse("the task has no test.sh")
    tests["test.sh"] = _as_unix_text(row, "test.sh", tests["test.sh"]).encode()
    return TerminalTask(
        name=name,
        category=row.word("category"),
        difficulty=row.word("difficulty"),
        instruction=instruction,
        sandbox=_sandbox(row, force_build),
        tests=tests,
        test_variables=_variables(row, "test_env"),
        agent_timeout=row.positive("agent_timeout_sec"),
        test_timeout=row.positive("test_timeout_sec") or DEFAULT_TEST_TIMEOUT,
    )


def _sandbox(row: Row, force_build: bool) -> SandboxSpec:
    context = _files(row, "environment_tar")
    if any(re.fullmatch(r"docker-compose\.ya?ml", path) for path in context):
        row.refuse("docker-compose is not supported. Leave the task out with skip_tasks")
    dockerfile = _as_unix_text(row, "Dockerfile", context.pop("Dockerfile", b""))
    image = row.word("docker_image")
    if not (image or dockerfile):
        row.refuse("the task has neither a docker_image nor a Dockerfile")
    memory, disk = row.positive("memory_mb"), row.positive("storage_mb")
    spec = SandboxSpec(
        workdir=row.word("workdir") or _workdir(dockerfile),
        cpus=row.positive("cpus"),
        memory_mb=int(memory) if memory else None,
        disk_mb=int(disk) if disk else None,
        network=_allows_internet(row),
    )
    if image and not (force_build and dockerfile):
        dockerfile, context = "", {}
    if variables := _variables(row, "env"):
        quoted = {name: re.sub(r'["\\$]', r"\\\g<0>", value) for name, value in variables.items()}
        lines = [f'ENV {name}="{value}"' for name, value in quoted.items()]
        dockerfile = "\n".join([dockerfile or f"FROM {image}", *lines])
    if dockerfile:
        return replace(spec, dockerfile=dockerfile, build_context=context)
    return replace(spec, image=image)


def _allows_internet(row: Row) -> bool:
    """Unless the task says not: most of them install their test runner when the tests start."""
    value = row.get("allow_internet")
    word = "true" if value is None else str(value).strip().lower()
    if word not in ("true", "false"):
        row.refuse(f"allow_internet must be true or false, not {value!r}")
    return word == "true"


def _workdir(dockerfile: str) -> str:
    """Where the Dockerfile's last stage leaves off, if it says so without variables."""
    folder = None
    for word, value in re.findall(r"(?im)^[ \t]*(FROM|WORKDIR)[ \t]+(.*\S)", dockerfile):
        moved = word.upper() == "WORKDIR"
        folder = posixpath.join(folder or "/", value.strip("\"'")) if moved else None
    return posixpath.normpath(folder) if folder and "$" not in folder else DEFAULT_WORKDIR


def _variables(row: Row, column: str) -> dict[str, str]:
    variables = row.get(column) or {}
    if not isinstance(variables, dict):
        row.refuse(f"{column} must map names to values")
    for name, value in variables.items():
        if not name.isidentifier() or "${" in str(value) or "\n" in str(value):
            row.refuse(
                f"the variable {name} must be one line of plain text: the host's variables "
                "are not passed in. Change it, or leave the task out with skip_tasks"
            )
    return {name: str(value) for name, value in variables.items()}


def _as_unix_text(row: Row, name: str, data: bytes) -> str:
    """Bash would take a byte-order mark or a carriage return for part of a command."""
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        row.refuse(f"{name} is not UTF-8. Save it as that")
    return text.replace("\r\n", "\n")


def _files(row: Row, column: str) -> Files:
    """The column holds a tar archive, as bytes or in base64, or else a Harbor task's folder."""
    source = row.get(column)
    if source is None:
        return {}
    try:
        if isinstance(source, Path):
            return dict(_bounded(_folder_members(source)))
        data = source if isinstance(source, bytes) else base64.b64decode(source)
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            return dict(_bounded(_archive_members(archive)))
    except (ValueError, TypeError, KeyError, OSError, EOFError, tarfile.TarError, zlib.error) as e:
        what = f"{source.name}/" if isinstance(source, Path) else f"{column}, a base64 tar.gz,"
        row.refuse(f"{what} cannot be read: {str(e).splitlines()[0]}")


def _folder_members(folder: Path) -> Iterator[tuple[str, IO[bytes]]]:
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        # Or a task could have any file of this machine copied into a sandbox with a network.
        if not path.resolve().is_relative_to(folder.parent.resolve()):
            raise ValueError(f"{path.name} is a link that leads out of the task's folder")
        with path.open("rb") as file:
            yield path.relative_to(folder).as_posix(), file


def _archive_members(archive: tarfile.TarFile) -> Iterator[tuple[str, IO[bytes]]]:
    for member in archive:
        name = posixpath.normpath(member.name)
        if name.startswith("/") or ".." in name.split("/"):
            raise ValueError(f"{member.name} lies outside it")
        if file := archive.extractfile(member):
            yield name, file


def _bounded(members: Iterable[tuple[str, IO[bytes]]]) -> Iterator[tuple[str, bytes]]:
    room = MAX_FOLDER_MIB * MIB
    for count, (name, file) in enumerate(members, 1):
        size = file.seek(0, io.SEEK_END)
        room -= size
        if room < 0 or count > MAX_FILES:
            raise ValueError(f"it holds more than {MAX_FOLDER_MIB} MiB or {MAX_FILES:,} files")
        file.seek(0)
        yield name, file.read(size)
