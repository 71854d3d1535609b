"""Composes a Config from conf/ and the command line, with Hydra."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from environments.text_files import read_text
from rollout.config import Config, default_values, parse_config
from rollout.errors import ConfigError

_GROUPS = {"experiment", "model", "env", "engine", "sandbox", "algorithm", "cluster", "tracking"}


class FileConfigSource(file_config_source.FileConfigSource):
    """Reads users' YAML in any usual encoding. Hydra lets only a namesake replace its own class."""

    def load_config(self, config_path: str) -> ConfigResult:
        text = read_text(Path(self.path, self._normalize_file_name(config_path)), "config")
        stream = io.StringIO(text)
        stream.name = self._normalize_file_name(config_path)  # For YAML's error messages.
        header = self._get_header_dict(text.removeprefix("---\n"))
        if config_path.startswith("experiment/"):
            header["package"] = header["package"] or "_global_"
        return ConfigResult(self.provider, self.full_path(), OmegaConf.load(stream), header)


def compose(overrides: Sequence[str] = ()) -> Config:
    with _hydra_session(), hydra.initialize_config_module("conf", version_base="1.3"):
        return _typed(hydra.compose("config", _expand(overrides)))


def for_each_config(arguments: Sequence[str], run: Callable[[Config], None]) -> None:
    """Takes Hydra's own flags too. A sweep's configs are all checked before the first runs."""
    configs = []

    @hydra.main("pkg://conf", "config", version_base="1.3")
    def collect(composed: DictConfig) -> None:
        configs.append(_typed(composed))

    command_line, sys.argv = sys.argv, ["rollout", *_expand(arguments)]
    try:
        with _hydra_session():
            collect()
    finally:
        sys.argv = command_line
    for config in configs:
        run(config)


def _typed(composed: DictConfig) -> Config:
    values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    return parse_config(values)


def _expand(arguments: Sequence[str]) -> list[str]:
    """Spells out the short forms, and leaves unknown keys for the typed config to explain."""
    expanded = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key == "env" and re.search(r"[./]", value):
            expanded += ["env=custom", f"++env.source='{value}'"]
        elif key == "model" and "engine=openai" in arguments:
            expanded.append(f"++engine.model='{value}'")
        elif key == "model" and "/" in value:
            expanded += ["model=pretrained", f"++model.name='{value}'"]
        elif re.match(r"\w[\w.]*=", argument) and key not in _GROUPS:
            expanded.append(f"++{argument}")
        else:
            expanded.append(argument)
    return expanded


@contextmanager
def _hydra_session() -> Iterator[None]:
    ConfigStore.instance().store("typed_defaults", default_values())
    SourcesRegistry.instance().types["file"] = FileConfigSource
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of printing and exiting.
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        options = f" Choose from: {', '.join(error.options)}" if error.options else ""
        raise ConfigError(f"unknown {group or 'config'} {name!r}.{options}") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause = f"\n{error.__cause__}" if isinstance(error.__cause__, yaml.YAMLError) else ""
        raise ConfigError(f"{error}{cause}".strip()) from None
