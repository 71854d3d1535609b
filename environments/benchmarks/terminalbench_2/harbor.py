"""Reads Harbor task folders as rows, with the columns of the hub's data sets."""

import re
import tomllib
from pathlib import Path
from typing import Any

from environments.data.rows import Row
from environments.data.text_files import InputError, read_text

_MIB_PER_UNIT = {"K": 1 / 1024, "M": 1, "G": 1024}
# Run without these, a task would not be the one that its author wrote.
_UNSUPPORTED = {
    "environment": ("gpus", "tpu", "mcp_servers", "healthcheck", "allowed_hosts"),
    "agent": ("user", "network_mode"),
    "verifier": ("user", "network_mode", "environment", "collect"),
}


def task_folders(folder: Path) -> list[Path]:
    """The folder if it is a task, or else the tasks one or two levels below it."""
    for levels in ("", "*/", "*/*/"):
        marks = [*folder.glob(f"{levels}task.toml"), *folder.glob(f"{levels}instruction.md")]
        if marks:
            return sorted({mark.parent for mark in marks})
    return []


def name_row(folder: Path) -> Row:
    """Enough to filter by. Nothing is read, so a broken task can be skipped."""
    return Row(str(folder), {"task_name": folder.resolve().name, "folder": folder})


def task_row(folder: Path) -> Row:
    path = folder / "task.toml"
    try:
        settings = tomllib.loads(read_text(path, "task"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None
    metadata, agent, verifier, environment = (
        _table(path, settings, name) for name in ("metadata", "agent", "verifier", "environment")
    )
    if feature := _unsupported(settings):
        raise InputError(f"{path}: {feature} is not supported. Leave the task out with skip_tasks")
    offline = environment.get("network_mode", "public") != "public"
    values = {
        "instruction": read_text(folder / "instruction.md", "task"),
        "category": metadata.get("category"),
        "difficulty": metadata.get("difficulty"),
        "environment_tar": folder / "environment",
        "tests_tar": folder / "tests",
        "agent_timeout_sec": agent.get("timeout_sec"),
        "test_timeout_sec": verifier.get("timeout_sec"),
        "test_env": verifier.get("env"),
        "memory_mb": environment.get("memory_mb") or _mib(path, environment, "memory"),
        "storage_mb": environment.get("storage_mb") or _mib(path, environment, "storage"),
        "allow_internet": False if offline else environment.get("allow_internet"),
    }
    same_name = {key: environment.get(key) for key in ("docker_image", "workdir", "cpus", "env")}
    return Row(str(folder), values | same_name)


def _table(path: Path, settings: dict[str, Any], name: str) -> dict[str, Any]:
    table = settings.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{path}: {name} must be a table, headed [{name}]")
    return table


def _unsupported(settings: dict[str, Any]) -> str | None:
    if settings.get("steps"):
        return "[[steps]]"
    if settings.get("verifier", {}).get("environment_mode") == "separate":
        return "a separate verifier"
    used = (
        f"[{table}] {key}"
        for table, keys in _UNSUPPORTED.items()
        for key in keys
        if (value := settings.get(table, {}).get(key)) and value != "root"
    )
    return next(used, None)


def _mib(path: Path, environment: dict[str, Any], key: str) -> float | None:
    if key not in environment:
        return None
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMG])I?B?", str(environment[key]).strip().upper())
    if not size:
        raise InputError(f'{path}: {key} must be a size such as "2G", not {environment[key]!r}')
    return float(size[1]) * _MIB_PER_UNIT[size[2]]
