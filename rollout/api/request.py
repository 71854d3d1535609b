"""Turns a call's Python objects into overrides, and pickles that another process can load."""

import inspect
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

import cloudpickle

from environments.data import python_objects
from environments.data.rows import MAX_ROWS
from environments.data.splits import digest_of
from environments.data.text_files import MIB
from environments.rewards.config import name_of, spelled_out
from rollout.config.compose import quote_value
from rollout.errors import ConfigError

MAX_CODE_MIB = 100
"""Each actor that runs a reward gets a copy."""
_OURS = ("rollout", "actors", "environments", "train", "parsers", "sandboxes")


@dataclass
class Request:
    job: str
    overrides: list[str] = field(default_factory=list)
    reward: dict[str, Any] = field(default_factory=dict)
    objects: dict[str, bytes] = field(default_factory=dict)
    tools: bytes | None = None


def build_request(
    job: str,
    model: Any,
    env: Any,
    reward: Any,
    overrides: Sequence[str],
    eval_data: Any,
    run_dir: Any,
) -> Request:
    if isinstance(overrides, str | Mapping) or not all(isinstance(o, str) for o in overrides):
        raise ConfigError('overrides is a list of strings, such as ["train.steps=20"]')
    request = Request(job)
    if model is not None:
        if not isinstance(model, str | os.PathLike):
            raise ConfigError("model is a hub name or a folder. Save a model with save_pretrained")
        request.overrides.append(f"model={_place(model)}")
    if env is not None:
        source = _add_code(request, env) if inspect.isclass(env) else _add_data(request, env, "env")
        request.overrides.append(f"env={source}")
    if eval_data is not None:
        sets = eval_data.items() if isinstance(eval_data, Mapping) else [("", eval_data)]
        for name, data in sets:
            key = f"env.eval_dataset.{name}".rstrip(".")
            request.overrides.append(f"{key}={quote_value(_add_data(request, data, 'eval_data'))}")
    if run_dir is not None:
        request.overrides.append(f"run.dir={quote_value(os.fspath(run_dir))}")
    request.overrides += overrides
    request.reward = _add_rewards(request, reward)
    if (tools := sys.modules.get("environments.tools")) and tools.user_tools():
        request.tools = _pickled(tools.user_tools(), "the registered tools")
    return request


def build_sft_request(
    model: Any, data: Any, overrides: Sequence[str], eval_data: Any, run_dir: Any
) -> Request:
    request = build_request("sft", model, None, None, overrides, None, run_dir)
    for key, given in (("data", data), ("eval_data", eval_data)):
        if given is not None:
            request.overrides.insert(0, f"sft.{key}={quote_value(_add_data(request, given, key))}")
    return request


def _add_rewards(request: Request, reward: Any) -> dict[str, Any]:
    if isinstance(reward, str | None):
        return _spelled_out(reward)
    if isinstance(reward, Mapping):
        pairs = list(reward.items())
    else:
        pairs = [(each, {}) for each in (reward if isinstance(reward, list | tuple) else [reward])]
    rewards: dict[str, Any] = {}
    for key, value in pairs:
        if callable(value):  # A function under a name of the caller's choice.
            value = {"source": _add_code(request, value)}
        elif callable(key):
            key = _add_code(request, key, taken=rewards)
        elif not isinstance(key, str):
            raise ConfigError(f"a reward is a name or a function, not {key!r:.60}")
        if name_of(key) in rewards:
            raise ConfigError(f"two rewards are named {name_of(key)}")
        rewards |= _spelled_out({key: value})
    return rewards


def _spelled_out(reward: Any) -> dict[str, Any]:
    try:
        return spelled_out(reward)
    except ValueError as error:
        raise ConfigError(f"reward: {error}") from None


def _add_code(request: Request, code: Any, taken: Iterable[str] = ()) -> str:
    named = getattr(code, "func", code)  # A partial has no name of its own.
    base = re.sub(r"\W", "", getattr(named, "__name__", type(named).__name__), flags=re.ASCII)
    used = {*taken, *map(name_of, request.objects)}
    names = (f"{base or 'reward'}_{number}" if number > 1 else base for number in count(1))
    name = python_objects.PREFIX + next(name for name in names if name and name not in used)
    request.objects[name] = _pickled(code, base, inspect.getmodule(named))
    return name


def _add_data(request: Request, data: Any, argument: str) -> str:
    if isinstance(data, str | os.PathLike):
        return _place(data)
    if isinstance(data, Mapping):
        rows: Any = {str(split): _rows(part, argument) for split, part in data.items()}
    else:
        rows = _rows(data, argument)
    # Named by content, so that a run is not resumed on other rows.
    name = python_objects.ROWS + digest_of(rows)[:12]
    request.objects[name] = cloudpickle.dumps(rows)
    return name


def _rows(data: Any, argument: str) -> list[Any]:
    if hasattr(data, "iterrows"):  # A DataFrame would iterate over its column names.
        data = data.to_dict("records")
    if isinstance(data, str) or not (isinstance(data, Iterable) or hasattr(data, "__getitem__")):
        raise ConfigError(
            f"{argument} is a file, a hub name, a list of rows, a `datasets` object or an "
            f"environment's class, not {data!r:.60}"
        )
    rows = list(islice(data, MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise ConfigError(f"{argument} has more than {MAX_ROWS:,} rows")
    return [
        {key: _plain(value) for key, value in row.items()} if isinstance(row, Mapping) else row
        for row in rows
    ]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _pickled(value: Any, what: str, module: Any = None) -> bytes:
    """The caller's own modules go along by value, since other nodes may not have them."""
    file = getattr(module, "__file__", None)
    installed = (sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib"))
    is_own = bool(file) and not str(file).startswith(tuple(installed))
    is_own = is_own and module.__name__.partition(".")[0] not in (*_OURS, "__main__")
    is_own = is_own and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    if is_own:
        cloudpickle.register_pickle_by_value(module)
    try:
        data = cloudpickle.dumps(value)
    except Exception as error:  # Each type refuses in its own way.
        raise ConfigError(
            f"{what} cannot be sent to the cluster ({error}). Make such things as clients and "
            "locks inside it, or name it as FILE.py:NAME"
        ) from error
    finally:
        if is_own:
            cloudpickle.unregister_pickle_by_value(module)
    if len(data) > MAX_CODE_MIB * MIB:
        raise ConfigError(f"{what} holds over {MAX_CODE_MIB} MiB. Load that from within it")
    return data


def _place(name: Any) -> str:
    """A path is never taken for the name of a config group's choice."""
    return name if isinstance(name, str) else os.path.abspath(name)
