"""Reads Harbor task folders as rows, with the columns of the hub's data sets.

Every key of task.toml is used, refused, or known to make no difference to the score.
"""

import logging
import re
import shlex
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from environments.data.rows import Row
from environments.data.text_files import InputError, read_text

logger = logging.getLogger(__name__)

DEFAULT_BUILD_TIMEOUT = 600
_MIB_PER_UNIT = {"K": 1 / 1024, "M": 1, "G": 1024}
_USED = {
    "": (
        *("version", "schema_version", "task", "metadata", "source", "solution", "artifacts"),
        *("agent", "verifier", "environment", "multi_step_reward_strategy"),
    ),
    "agent": ("timeout_sec", "user", "network_mode"),
    "verifier": ("timeout_sec", "user", "network_mode", "env", "environment_mode"),
    "environment": (
        *("docker_image", "workdir", "env", "healthcheck", "build_timeout_sec", "os"),
        *("cpus", "memory", "memory_mb", "storage", "storage_mb", "gpu_types"),
        *("network_mode", "allow_internet"),
    ),
}
# Run without these, a task would not be the one that its author wrote.
_UNSUPPORTED = {
    "": ("steps",),
    "agent": ("allowed_hosts",),
    "verifier": ("allowed_hosts", "environment", "collect"),
    "environment": ("allowed_hosts", "gpus", "tpu", "mcp_servers", "skills_dir"),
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
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    metadata, agent, verifier, environment = (
        _table(path, settings, name) for name in ("metadata", "agent", "verifier", "environment")
    )
    tables = {"": settings, "agent": agent, "verifier": verifier, "environment": environment}
    if feature := _unsupported(folder, tables):
        raise InputError(f"{path}: {feature} is not supported")
    for name, table in tables.items():
        for key in table.keys() - {*_USED[name], *_UNSUPPORTED[name]}:
            _warn_of_unknown(f"[{name}] {key}" if name else key)
    values = {
        "instruction": read_text(folder / "instruction.md", "task"),
        "category": metadata.get("category"),
        "difficulty": metadata.get("difficulty"),
        "environment_tar": folder / "environment",
        "tests_tar": folder / "tests",
        "agent_timeout_sec": agent.get("timeout_sec"),
        "test_timeout_sec": verifier.get("timeout_sec"),
        "build_timeout_sec": environment.get("build_timeout_sec", DEFAULT_BUILD_TIMEOUT),
        "test_env": verifier.get("env"),
        "memory_mb": environment.get("memory_mb") or _mib(path, environment, "memory"),
        "storage_mb": environment.get("storage_mb") or _mib(path, environment, "storage"),
        "allow_internet": _allows_internet(environment),
        "agent_user": agent.get("user"),
        "test_user": verifier.get("user"),
        "wait_for_health": _health_script(path, _table(path, environment, "healthcheck")),
    }
    same_name = {key: environment.get(key) for key in ("docker_image", "workdir", "cpus", "env")}
    return Row(str(folder), values | same_name)


def _table(path: Path, settings: dict[str, Any], name: str) -> dict[str, Any]:
    table = settings.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{path}: {name} must be a table, headed [{name}]")
    return table


def _unsupported(folder: Path, tables: dict[str, dict[str, Any]]) -> str | None:
    for name, keys in _UNSUPPORTED.items():
        if key := next(filter(tables[name].get, keys), None):
            return f"[{name}] {key}" if name else f"[[{key}]]"
    environment = tables["environment"]
    network = "public" if _allows_internet(environment) else "no-network"
    only = {
        ("environment", "os"): "linux",
        ("environment", "network_mode"): network,
        ("agent", "network_mode"): network,
        ("verifier", "network_mode"): network,
        ("verifier", "environment_mode"): "shared",
    }
    for (name, key), supported in only.items():
        if str(value := tables[name].get(key, supported)).lower() != supported:
            return f"[{name}] {key} = {value!r}"
    if (folder / ".harborignore").exists() or any(folder.glob("tests/**/.harborignore")):
        return "a .harborignore file"
    return None


@cache
def _warn_of_unknown(key: str) -> None:
    logger.warning("A task.toml has %s, which Harbor 0.26 does not know. It is ignored.", key)


def _allows_internet(environment: dict[str, Any]) -> Any:
    if "network_mode" in environment:
        return environment["network_mode"] == "public"
    return environment.get("allow_internet", True)


def _mib(path: Path, environment: dict[str, Any], key: str) -> float | None:
    if key not in environment:
        return None
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMG])I?B?", str(environment[key]).strip().upper())
    if not size:
        raise InputError(f'{path}: {key} must be a size such as "2G", not {environment[key]!r}')
    return float(size[1]) * _MIB_PER_UNIT[size[2]]


def _health_script(path: Path, check: dict[str, Any]) -> str | None:
    """Failures count only once the start period is over."""
    if not check:
        return None
    row = Row(f"{path}, [environment.healthcheck]", {k: v or None for k, v in check.items()})
    grace, retries = row.positive("start_period_sec") or 0, row.positive("retries") or 3
    command = shlex.quote(row.required("command"))
    return f"""
failures=0 grace=$((SECONDS + {grace:.0f}))
until timeout {row.positive("timeout_sec") or 30} bash -c {command}; do
  if ((SECONDS < grace)); then sleep {row.positive("start_interval_sec") or 5}
  elif ((++failures < {retries:.0f})); then sleep {row.positive("interval_sec") or 5}
  else echo "The task's health check failed."; exit 1; fi
done"""
