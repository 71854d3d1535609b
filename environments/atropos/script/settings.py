"""A script's settings. Flags beat the YAML file, which beats `config_init`.

No message from here shows a key, or a line of a file that might hold one.
"""

import json
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from atroposlib.envs.server_handling.server_baseline import APIServerConfig, ServerBaseline
from pydantic import BaseModel, TypeAdapter, ValidationError

from environments.data.config_errors import explain, unknown_keys
from environments.data.redaction import redact
from environments.data.text_files import InputError, read_text
from environments.data.yaml_files import MAX_DEPTH, TOO_DEEP, is_too_deep, parse_yaml

Model = TypeVar("Model", bound=BaseModel)
Values = dict[str, Any]

_SECTIONS = ("env", "openai")
_TOP_LEVEL = (*_SECTIONS, "slurm", "testing")


class _Switches(BaseModel):
    slurm: bool = False
    testing: bool = False


@dataclass(frozen=True, repr=False)
class Settings:
    env: Any
    servers: ServerBaseline | list[APIServerConfig]
    slurm: bool
    testing: bool

    def values(self) -> Values:
        """Returns the settings in the shape of a YAML file, API keys included."""
        servers = self.servers if isinstance(self.servers, list) else [self.servers]
        return {
            "env": self.env.model_dump(mode="json", fallback=repr),
            "openai": [server.model_dump(mode="json") for server in servers],
            "slurm": self.slurm,
            "testing": self.testing,
        }

    def public_values(self) -> Values:
        return redact(self.values())


def read_settings(env_class: Any, command: str, arguments: Sequence[str]) -> Settings:
    flags = _read_flags(arguments)
    path = flags.pop("config", None)
    if path is not None and not isinstance(path, str):
        raise InputError("--config needs the path of a YAML file")
    file = _read_yaml(Path(path)) if path else {}
    _refuse_unknown(flags, (*_TOP_LEVEL, "config"), "--")
    for name in _SECTIONS:
        if not isinstance(flags.get(name, {}), dict):
            raise InputError(f"--{name} needs a field, as in --{name}.FIELD VALUE")

    defaults, servers = env_class.config_init()
    base = defaults.model_dump() | _command_defaults(command, defaults, env_class.name)
    env = _build(type(defaults), "env.", base, file.get("env") or {}, flags.get("env", {}))
    in_file, in_flags = ({k: v for k, v in s.items() if k not in _SECTIONS} for s in (file, flags))
    switches = _build(_Switches, "", {}, in_file, in_flags)
    if switches.testing:
        raise InputError("testing: there is no mock server. Point openai.base_url at your own")
    servers = _servers(servers, file.get("openai") or [], flags.get("openai", {}))
    return Settings(env, servers, switches.slurm, switches.testing)


def _command_defaults(command: str, defaults: Any, name: str | None) -> Values:
    values: Values = {"wandb_name": defaults.wandb_name or name}
    if command != "serve":
        values["use_wandb"] = True
    if command == "process":
        path = defaults.data_path_to_save_groups or f"data/{name or 'groups'}.jsonl"
        values.update(
            include_messages=True, ensure_scores_are_not_same=False, data_path_to_save_groups=path
        )
    return values


def _servers(defaults: Any, in_file: Any, flags: Values) -> Any:
    listed = in_file if isinstance(in_file, list) else [in_file]
    if isinstance(defaults, APIServerConfig):
        defaults = [defaults]
    if not listed and not flags:
        return defaults
    known = defaults if isinstance(defaults, list) else [defaults]
    if flags and len(listed or known) > 1:
        raise InputError("--openai flags need a single server. Set several in the YAML file")
    if len(listed) > 1:
        return [_build(APIServerConfig, f"openai.{i}.", {}, s, {}) for i, s in enumerate(listed)]
    base = known[0] if len(known) == 1 else APIServerConfig()
    schema = type(base) if isinstance(base, APIServerConfig) else APIServerConfig
    return [_build(schema, "openai.", base.model_dump(), listed[0] if listed else {}, flags)]


def _build(schema: type[Model], prefix: str, base: Values, file: Any, flags: Values) -> Model:
    if not isinstance(file, dict):
        raise InputError(f"{prefix[:-1]} must hold `field: value` lines")
    fields = schema.model_fields
    if schema.model_config.get("extra") != "allow":
        _refuse_unknown([*file, *flags], fields, prefix)
    typed = {
        name: _decoded(value, fields[name].annotation if name in fields else None)
        for name, value in flags.items()
    }
    if deep := [name for name, value in typed.items() if is_too_deep(value)]:
        raise InputError(f"--{prefix}{deep[0]}: {TOO_DEEP}")
    try:
        return schema.model_validate(_merged(_merged(base, file), typed))
    except ValidationError as error:
        raise InputError(explain(error, schema, prefix)) from None


def _refuse_unknown(names: Iterable[Any], known: Collection[str], prefix: str) -> None:
    # `api_key:sk-1`, without its space, reads as one name.
    if unknown := [str(name).partition(":")[0] for name in names if name not in known]:
        raise InputError(unknown_keys(unknown, known, prefix))


def _merged(base: Values, over: Values) -> Values:
    return base | {
        name: _merged(base[name], value)
        if isinstance(value, dict) and isinstance(base.get(name), dict)
        else value
        for name, value in over.items()
    }


def _decoded(value: Any, annotation: Any) -> Any:
    """A flag's text is JSON, unless its field takes text and not that JSON."""
    if isinstance(value, dict):
        return {name: _decoded(inner, None) for name, inner in value.items()}
    if not isinstance(value, str):
        return value
    try:
        decoded = json.loads(value)
    except ValueError:
        return value
    except RecursionError:
        raise InputError(f"a flag's {TOO_DEEP}") from None
    if _takes(annotation, value) and not (
        isinstance(decoded, list | dict) and _takes(annotation, decoded)
    ):
        return value
    return decoded


def _takes(annotation: Any, value: Any) -> bool:
    with suppress(ValidationError, TypeError):
        TypeAdapter(annotation).validate_python(value)
        return annotation is not Any
    return False


def _read_flags(arguments: Sequence[str]) -> Values:
    flags: Values = {}
    rest, previous = list(arguments), "the command"
    while rest:
        argument = rest.pop(0)
        if not argument.startswith("--"):
            raise InputError(
                f"a stray word follows {previous}. Settings are written --env.FIELD VALUE, "
                "with quotes around a value that has spaces"
            )
        name, has_value, text = argument.removeprefix("--").partition("=")
        if not has_value and rest and not rest[0].startswith("--"):
            has_value, text = " ", rest.pop(0)
        *parents, leaf = name.split(".")
        if len(parents) >= MAX_DEPTH:
            raise InputError(f"--{name:.60}: {TOO_DEEP}")
        section, previous = flags, f"--{name}"
        for parent in parents:
            section = section.setdefault(parent, {})
            if not isinstance(section, dict):
                raise InputError(f"--{name} is part of a setting that another flag gives whole")
        section[leaf] = True if not has_value else None if text == "None" else text
    return flags


class _Loader(yaml.SafeLoader):
    """A date stays text, as in the cluster's configs. A field that wants a date converts it."""


_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)


def _read_yaml(path: Path) -> Values:
    values = parse_yaml(read_text(path, "--config"), f"--config: {path}", _Loader)
    if values is None:
        raise InputError(f"--config: {path} is empty")
    if not isinstance(values, dict):
        raise InputError(f"--config: {path} must be a mapping with `env:` and `openai:` sections")
    _refuse_unknown(values, _TOP_LEVEL, "")
    return values
