"""Finds users' code by file path or import name, the same way in every process of a run."""

import importlib
import importlib.util
import inspect
import re
import sys
import threading
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass, field
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from environments.adapters import adapter_for
from environments.atropos.late_torch import import_base_env
from environments.atropos.thread_signals import allow_signals_in_threads
from environments.data import python_objects
from environments.data.rows import SUFFIXES
from environments.package_of import extend_path, package_of

PROMPT_ENV = "environments.prompt_env.prompt_env"


class LoadError(ValueError):
    """The name does not refer to a usable environment or function."""


@dataclass(frozen=True)
class EnvSource:
    """What another process needs to build a replica of an environment."""

    name: str
    """Data, or `path/to/file.py` or `package.module`, with `:Class` if that defines several."""
    settings: dict[str, Any] = field(default_factory=dict)
    base: Path = field(default_factory=Path.cwd)
    """Where the driver runs. Under a Ray job, each node has its own copy of that folder instead."""
    objects: dict[str, bytes] = field(default_factory=python_objects.code, repr=False)

    def env_class(self) -> Any:
        base_env = import_base_env()
        if threading.current_thread() is not threading.main_thread():
            allow_signals_in_threads()
        python_objects.install(self.objects)
        if self.name.startswith(python_objects.PREFIX) and not names_data(self.name):
            return _complete_class(self.name, _python_object(self.name), base_env)
        name = PROMPT_ENV if names_data(self.name) else self.name
        if adapter := adapter_for(self.name):
            name = adapter.module
        location, _, class_name = name.partition(":")
        module = load_module(location, self.base)
        found: dict[str, Any] = {
            name: value
            for name, value in vars(module).items()
            if inspect.isclass(value) and issubclass(value, base_env)
            if name == class_name or (not class_name and _is_defined_in(module, value))
        }
        if not found:
            wanted = f"named {class_name} " if class_name else ""
            raise LoadError(f"{location} has no environment {wanted}(a subclass of BaseEnv)")
        complete = {name: c for name, c in found.items() if not inspect.isabstract(c)}
        if not complete:
            return _complete_class(*found.popitem(), base_env)
        if len(complete) > 1:
            options = " or ".join(f"{location}:{name}" for name in complete)
            raise LoadError(f"{location} has several environments. Name one: {options}")
        return complete.popitem()[1]

    def env_config(self) -> Any:
        """Applies the settings on top of `config_init`. Raises pydantic's ValidationError."""
        defaults, _ = self.env_class().config_init()
        data = {"dataset_name": self.name} if names_data(self.name) else {}
        if adapter := adapter_for(self.name):
            data = {adapter.setting: adapter.target}
        return type(defaults).model_validate(dict(defaults) | self.settings | data)

    def build(self, tokenizer_folder: Path | None) -> Any:
        config, env_class = self.env_config(), self.env_class()
        from environments.atropos.hosted import hosted  # Only now, or it would bring torch.

        if tokenizer_folder:
            config.tokenizer_name = str(tokenizer_folder)
        may_download = "tokenizer_name" in self.settings
        env = hosted(env_class, config, env_class.config_init()[1], may_download)
        env.driver_folder = self.base
        return env


def names_data(name: str) -> bool:
    """Returns True for a data file, a data folder or a hub name, and False for code."""
    if adapter_for(name):
        return False
    if name.startswith(python_objects.ROWS) or name.lower().endswith(SUFFIXES):
        return True
    is_code = re.search(r"\.py(:\w+)?$", name) or name.startswith(python_objects.PREFIX)
    return not is_code and ("/" in name or Path(name).is_file())


def _is_defined_in(module: ModuleType, kind: type) -> bool:
    """A package also offers the classes that it imports from its own modules."""
    if Path(module.__file__ or "").name != "__init__.py":
        return kind.__module__ == module.__name__
    return kind.__module__ == module.__name__ or kind.__module__.startswith(
        f"{module.__package__}."
    )


def _python_object(name: str) -> Any:
    if (found := python_objects.find(name)) is None:
        raise LoadError(python_objects.missing(name))
    return found


def _complete_class(name: str, found: Any, base_env: type) -> Any:
    if not (inspect.isclass(found) and issubclass(found, base_env)):
        raise LoadError(f"{name} is not an environment (a subclass of BaseEnv)")
    if lacking := getattr(found, "__abstractmethods__", None):
        raise LoadError(f"{name} lacks: {', '.join(sorted(lacking))}")
    return found


class _Loader(SourceFileLoader):
    """Python reads a byte-order mark and CRLF by itself, but not UTF-16."""

    def get_data(self, path: str) -> bytes:
        data = super().get_data(path)
        is_utf16 = path.endswith(".py") and data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))
        return data.decode("utf-16").encode() if is_utf16 else data


def load_module(location: str, base: Path) -> ModuleType:
    if not location.endswith(".py"):
        if (base / location.partition(".")[0]).is_dir():
            extend_path(base)
        try:
            return importlib.import_module(location)
        except ModuleNotFoundError as error:
            raise LoadError(f"cannot import {location}: {error}") from error

    candidates = (Path(location).expanduser(), base / location)
    path = next((path.resolve() for path in candidates if path.is_file()), None)
    if path is None:
        raise LoadError(f"there is no file {location}")
    # A fixed name, so that a class of this file unpickles in every process.
    name = f"_loaded_{path.stem}"
    if name in sys.modules and sys.modules[name].__file__ == str(path):
        return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, path, loader=_Loader(name, str(path)))
    assert spec and spec.loader
    spec.__class__ = type("Spec", (type(spec),), {"parent": package_of(path)})
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def load_function(name: str, base: Path | None = None) -> Any:
    """Loads `path/to/file.py:function` or `package.module:function`."""
    if name.startswith(python_objects.PREFIX):
        return _python_object(name)
    location, _, attribute = name.partition(":")
    function = getattr(load_module(location, base or Path.cwd()), attribute, None)
    if not callable(function):
        raise LoadError(f"{name} is not a function. Write it as module:function")
    return function
