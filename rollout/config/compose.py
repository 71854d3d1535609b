"""Composes a Config from conf/ and the command line, with Hydra."""

import argparse
import importlib.util
import itertools
import logging
import os
import re
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import get_args_parser
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf._utils import get_yaml_loader
from omegaconf.errors import OmegaConfBaseException

from environments.adapters import adapter_for
from environments.data.text_files import read_text
from environments.data.yaml_files import parse_yaml
from environments.rewards.config import spelled_out
from rollout.config.hydra_errors import explain_error
from rollout.config.limits import bounded_includes, check_sweep, resolved
from rollout.config.schema import Config, default_values, parse_config
from rollout.errors import ConfigError
from sandboxes.extras import missing_vllm
from sandboxes.temporary import temporary_folder

log = logging.getLogger(__name__)

MAX_FOLDER_NAME = 100
_GROUPS = {"experiment", "model", "env", "engine", "sandbox", "algorithm", "cluster", "tracking"}
# Their values are shell commands or URLs, which would otherwise need Hydra's quoting.
_COMMAND_KEY = re.compile(r"env\.(.+\.)?harness|env\..*mcp_servers\.[\w-]+\.(command|url)")


class FileConfigSource(file_config_source.FileConfigSource):
    """Reads users' YAML in any usual encoding. Hydra lets only a namesake replace its own class."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = read_text(path, "config")
        values = parse_yaml(text, str(path), get_yaml_loader())
        if not isinstance(values, dict | list | None):
            raise ConfigError(f"{path} must hold `key: value` lines")
        try:
            config = OmegaConf.create({} if values is None else values)
            header = self._get_header_dict(text.removeprefix("---\n"))
        except (OmegaConfBaseException, ValueError, RecursionError) as error:
            raise ConfigError(f"{path}: {explain_error(error)}") from None
        if config_path.startswith("experiment/"):
            header["package"] = header["package"] or "_global_"
        return ConfigResult(self.provider, self.full_path(), config, header)


@dataclass(frozen=True)
class _Run:
    overrides: list[str]
    values: dict[str, Any]
    config: Config


def compose(overrides: Sequence[str] = (), reward: Mapping[str, Any] | None = None) -> Config:
    """`reward` lies under the overrides, and spares its caller Hydra's quoting."""
    with _hydra_session(reward), hydra.initialize_config_module("conf", version_base="1.3"):
        return parse_config(resolved(hydra.compose("config", _expand(overrides))))


def for_each_config(
    arguments: Sequence[str],
    run: Callable[[Config], None],
    check: Callable[[Config], object] = lambda config: None,
) -> None:
    """Takes Hydra's own flags too. A sweep's configs are all checked before the first runs.

    A config that `--cfg` only prints goes to `check` first.
    """
    overrides, flags = _split_flags(arguments)
    options = get_args_parser().parse_args(flags)
    if options.cfg and not (options.help or options.hydra_help or options.multirun):
        for shown in _compose_runs(overrides, _search_flags(options)):
            check(shown.config)
            if options.cfg == "job" and options.resolve:
                return _print_resolved(shown.values, options.package)
    runs = _compose_runs(overrides, flags)
    if len(runs) == 1:
        return run(runs[0].config)
    shared = set.intersection(*(set(own.overrides) for own in runs)) if runs else set()
    labels = [[each.lstrip("+") for each in own.overrides if each not in shared] for own in runs]
    configs = _in_own_folders([own.config for own in runs], labels)
    for number, (label, config) in enumerate(zip(labels, configs, strict=True), start=1):
        log.info(f"Run {number} of {len(runs)}: {' '.join(label)}")
        run(config)


def _compose_runs(overrides: list[str], flags: list[str]) -> list[_Run]:
    """There is none where Hydra answers itself, as to `--cfg`."""
    runs, notices = [], set()
    faults: list[Exception] = []

    @hydra.main("pkg://conf", "config", version_base="1.3")
    def collect(composed: DictConfig) -> None:
        try:
            config = parse_config(values := resolved(composed))
        except Exception as fault:  # Hydra would print the command line, keys and all.
            return faults.append(fault)
        state = HydraConfig.get()
        runs.append(_Run(list(state.overrides.task), values, config))
        chosen = state.runtime.choices["engine"], config.engine.backend
        if chosen == ("auto", "transformers") and not _has_vllm():
            notices.add(f"This run uses engine=transformers, which is slower. {missing_vllm()}")

    sweeps = "-m" in flags or "--multirun" in flags
    # Hydra writes a sweep's command line, keys and all, to a file.
    with temporary_folder("sweep") as temp, _hydra_session():
        overrides = [*_expand(overrides, sweeps), f"hydra.sweep.dir='{temp}'"]
        check_sweep(overrides)
        command_line, sys.argv = sys.argv, ["rollout", *overrides, *flags]
        try:
            collect()
        finally:
            sys.argv = command_line
        if faults:
            raise faults[0]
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


def _search_flags(options: argparse.Namespace) -> list[str]:
    """Those of the flags that say where configs are."""
    places = ("config_dir", "config_path", "config_name")
    return [f"--{p.replace('_', '-')}={vars(options)[p]}" for p in places if vars(options)[p]]


def _print_resolved(values: Any, package: str | None) -> None:
    """Hydra's own way reads an escaped `${` a second time, as a reference."""
    names = [] if package in (None, "_global_") else str(package).split(".")
    for name in names:
        if not isinstance(values, dict) or name not in values:
            raise ConfigError(f"--package: the config has no {package}")
        values = values[name]
    if not isinstance(values, dict | list):
        return print(values)
    header = f"# @package {package}\n" if names else ""
    print(header + yaml.dump(values, sort_keys=False, allow_unicode=True), end="")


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
            sources = value.split(",") if sweeps else [value]
            is_harbor = all(s.startswith("harbor:") and adapter_for(s) for s in sources)
            expanded += [f"env={'harbor' if is_harbor else 'custom'}", f"++env.source={quoted}"]
        elif key == "model" and "engine=openai" in arguments:
            expanded.append(f"++engine.model={quoted}")
        elif key == "model" and "/" in value:
            expanded += ["model=pretrained", f"++model.name={quoted}"]
        elif _COMMAND_KEY.fullmatch(key) and value != "null" and value[:1] not in ("'", '"'):
            expanded.append(f"++{key}={quote_value(value)}")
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
    return QuotedString(text, Quote.single).with_quotes()


def _has_vllm() -> bool:
    return importlib.util.find_spec("vllm") is not None


@contextmanager
def _hydra_session(reward: Mapping[str, Any] | None = None) -> Iterator[None]:
    SourcesRegistry.instance().types["file"] = FileConfigSource
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of printing and exiting.
    store, installed = ConfigStore.instance().store, "vllm" if _has_vllm() else "transformers"
    try:
        store("typed_defaults", default_values() | {"reward": reward or {}})
        store("auto", {"backend": installed}, group="engine")
        with bounded_includes():
            yield
    except ConfigError:
        raise
    except Exception as error:  # For a malformed `defaults` list, Hydra raises built-in types too.
        raise ConfigError(explain_error(error)) from None
