"""Bounds what Hydra and OmegaConf would follow without end: includes, references and sweeps.

Neither has a setting for it, so their own functions are wrapped while a config is composed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from hydra._internal import defaults_list
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, RangeSweep
from omegaconf import Container, DictConfig, ListConfig
from omegaconf.errors import InterpolationResolutionError, OmegaConfBaseException

from environments.data.text_files import MIB
from environments.data.yaml_files import MAX_DEPTH, MAX_TEXT_MIB, MAX_VALUES, TOO_DEEP
from rollout.config.hydra_errors import explain_value
from rollout.errors import ConfigError

MAX_INCLUDES = 200
MAX_REFERENCES = 2_000
MAX_RUNS = 1_000


@contextmanager
def bounded_includes() -> Iterator[None]:
    chain: list[str] = []
    count = 0

    def include(original: Callable[..., Any], **arguments: Any) -> Any:
        nonlocal count
        node = arguments["root"].node
        if node.is_virtual() or node.get_name() is None:
            return original(**arguments)
        path = node.get_config_path()
        count = count + 1 if chain else 1
        if path in chain:
            circle = " -> ".join([*chain[chain.index(path) :], path])
            raise ConfigError(f"{path} includes itself through `defaults`: {circle}")
        if count > MAX_INCLUDES:
            raise ConfigError(f"{path}: the `defaults` lists include over {MAX_INCLUDES} configs")
        chain.append(path)
        try:
            return original(**arguments)
        finally:
            chain.pop()

    with _wrapped(defaults_list, "_create_defaults_tree_impl", include):
        yield


def resolved(config: DictConfig) -> dict[str, Any]:
    """Plain values, with every `${...}` filled in."""
    values = references = characters = 0

    def follow(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        nonlocal references, characters
        if (references := references + 1) > MAX_REFERENCES:
            raise InterpolationResolutionError(f"over {MAX_REFERENCES:,} references were followed")
        found = original(*arguments, **options)
        if (characters := characters + len(str(found))) > MAX_TEXT_MIB * MIB:
            raise InterpolationResolutionError(f"references stand for over {MAX_TEXT_MIB} MiB")
        return found

    def plain(owner: Any, name: Any, path: tuple[str, ...]) -> Any:
        nonlocal values
        try:
            value = owner[name]
        except OmegaConfBaseException as error:
            raise ConfigError(explain_value(".".join(path), error)) from None
        if (values := values + 1) > 2 * MAX_VALUES:
            raise ConfigError(f"{'.'.join(path)}: the config has over {2 * MAX_VALUES:,} values")
        if not isinstance(value, DictConfig | ListConfig):
            return value
        if len(path) >= MAX_DEPTH:
            raise ConfigError(f"{'.'.join(path[:3])}: {TOO_DEEP}, or refer to each other")
        if isinstance(value, ListConfig):
            return [plain(value, index, (*path, str(index))) for index in range(len(value))]
        return {key: plain(value, key, (*path, str(key))) for key in value}

    with ExitStack() as stack:
        for method in ("_resolve_node_interpolation", "_evaluate_custom_resolver"):
            stack.enter_context(_wrapped(Container, method, follow))
        return {str(key): plain(config, key, (str(key),)) for key in config}


def check_sweep(overrides: Sequence[str]) -> None:
    """Hydra lists every run before it starts one."""
    values = [each.value() for each in OverridesParser.create().parse_overrides(list(overrides))]
    sweeps: list[Any] = [value.range() for value in values if isinstance(value, RangeSweep)]
    sweeps += [value.list for value in values if isinstance(value, ChoiceSweep)]
    if math.prod(len(list(islice(sweep, MAX_RUNS + 1))) for sweep in sweeps) > MAX_RUNS:
        raise ConfigError(f"the sweep has over {MAX_RUNS:,} runs. Divide it")


@contextmanager
def _wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **options: wrapper(original, *arguments, **options))
    try:
        yield
    finally:
        setattr(owner, name, original)
