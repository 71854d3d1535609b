"""Composes a Config from conf/ and the command line, with Hydra."""

import importlib.util
import io
import itertools
import logging
import os
import re
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from environments.data.text_files import read_text
from environments.rewards.config import spelled_out
from rollout.config.schema import Config, default_values, parse_config
from rollout.errors import ConfigError
from sandboxes.extras import missing_vllm
from sandboxes.temporary import temporary_folder

log = logging.getLogger(__name__)

MAX_FOLDER_NAME = 100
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


def compose(overrides: Sequence[str] = (), reward: Mapping[str, Any] | None = None) -> Config:
    """`reward` lies under the overrides, and spares its caller Hydra's quoting."""
    with _hydra_session(reward), hydra.initialize_config_module("conf", version_base="1.3"):
        return _typed(hydra.compose("config", _expand(overrides)))


def for_each_config(arguments: Sequence[str], run: Callable[[Config], None]) -> None:
    """Takes Hydra's own flags too. A sweep's configs are all checked before the first runs."""
    runs = _compose_runs(arguments)
    if len(runs) == 1:
        return run(runs[0][1])
    shared = set.intersection(*(set(overrides) for overrides, _ in runs)) if runs else set()
    labels = [[each.lstrip("+") for each in own if each not in shared] for own, _ in runs]
    configs = _in_own_folders([config for _, config in runs], labels)
    for number, (label, config) in enumerate(zip(labels, configs, strict=True), start=1):
        log.info(f"Run {number} of {len(runs)}: {' '.join(label)}")
        run(config)


def _compose_runs(arguments: Sequence[str]) -> list[tuple[list[str], Config]]:
    """Each run's overrides and config. There is none where Hydra answers itself, as to `--cfg`."""
    runs, notices = [], set()

    @hydra.main("pkg://conf", "config", version_base="1.3")
    def collect(composed: DictConfig) -> None:
        state, config = HydraConfig.get(), _typed(composed)
        runs.append((list(state.overrides.task), config))
        chosen = state.runtime.choices["engine"], config.engine.backend
        if chosen == ("auto", "transformers") and not _has_vllm():
            notices.add(f"This run uses engine=transformers, which is slower. {missing_vllm()}")

    overrides, flags = _split_flags(arguments)
    sweeps = "-m" in flags or "--multirun" in flags
    # Hydra writes a sweep's command line, keys and all, to a file.
    with temporary_folder("sweep") as temp, _hydra_session():
        overrides = [*_expand(overrides, sweeps), f"hydra.sweep.dir='{temp}'"]
        command_line, sys.argv = sys.argv, ["rollout", *overrides, *flags]
        try:
            collect()
        finally:
            sys.argv = command_line
    for notice in notices:
        log.warning(notice)
    return runs


def _split_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra takes no override after a flag that follows another override."""
    overrides: list[str] = []
    flags: list[str] = []
    for before, argument in itertools.pairwise(["", *arguments]):
        is_value = before.startswith("-") and before not in ("-m", "--multirun", "--resolve")
        is_value = is_value and "=" not in before and "=" not in argument
        (flags if argument.startswith("-") or is_value else overrides).append(argument)
    return overrides, flags


def _in_own_folders(configs: list[Config], labels: list[list[str]]) -> list[Config]:
    """Runs that would share a run.dir get folders in it, named by value so that each resumes."""
    folders = [config.run.dir for config in configs]
    for config, label in zip(configs, labels, strict=True):
        if config.run.dir and folders.count(config.run.dir) > 1:
            name = "_".join(re.sub(r"[^\w.-]+", "-", each).strip("-") for each in label)
            if len(name) > MAX_FOLDER_NAME:
                name = f"{name[:MAX_FOLDER_NAME]}-{zlib.crc32(name.encode()):08x}"
            config.run = config.run.model_copy(
                update={"dir": f"{config.run.dir.rstrip('/')}/{name}"}
            )
    for folder, count in Counter(config.run.dir for config in configs).items():
        if folder and count > 1:
            raise ConfigError(
                f"{count} runs of the sweep would share {folder}. Give each value once"
            )
    return configs


def _typed(composed: DictConfig) -> Config:
    values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    return parse_config(values)


def _expand(arguments: Sequence[str], sweeps: bool = False) -> list[str]:
    """Spells out the short forms, and leaves unknown keys for the typed config to explain."""
    expanded = []
    # The list of rewards comes first, since it replaces all earlier settings of them.
    for argument in sorted(arguments, key=lambda argument: not argument.startswith("reward=")):
        key, _, value = argument.partition("=")
        quoted = ",".join(map(quote_value, value.split(",") if sweeps else [value]))
        if key == "reward":
            is_swept = sweeps and "," in value and not value.startswith(("{", "["))
            expanded += ["~reward", *([f"++reward={quoted}"] if is_swept else _rewards(value))]
        elif key == "env" and re.search(r"[./:]", value):
            expanded += ["env=custom", f"++env.source={quoted}"]
        elif key == "model" and "engine=openai" in arguments:
            expanded.append(f"++engine.model={quoted}")
        elif key == "model" and "/" in value:
            expanded += ["model=pretrained", f"++model.name={quoted}"]
        elif re.match(r"\w[\w.]*=", argument) and key not in _GROUPS:
            expanded.append(f"++{argument}")
        else:
            expanded.append(argument)
    return expanded


def _rewards(setting: str) -> list[str]:
    try:
        rewards = spelled_out(setting)
    except ValueError as error:
        raise ConfigError(f"reward={setting}: {error}") from None
    return [
        f"++reward.{name}.{key}={quote_value(value) if key == 'source' else value}"
        for name, settings in rewards.items()
        for key, value in settings.items()
    ]


def quote_value(text: str) -> str:
    """Makes Hydra read the text as one string, whatever commas or spaces it holds."""
    return "'" + text.replace("'", "\\'") + "'"


def _has_vllm() -> bool:
    return importlib.util.find_spec("vllm") is not None


@contextmanager
def _hydra_session(reward: Mapping[str, Any] | None = None) -> Iterator[None]:
    ConfigStore.instance().store("typed_defaults", default_values() | {"reward": reward or {}})
    installed = {"backend": "vllm" if _has_vllm() else "transformers"}
    ConfigStore.instance().store("auto", installed, group="engine")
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
