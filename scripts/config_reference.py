"""Writes docs/reference/config.md from the typed configs and the docstrings under their fields."""

import ast
import inspect
import itertools
import json
import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo

from environments.hermes_base_env import HermesAgentEnvConfig
from environments.prompt_env.prompt_env import PromptEnvConfig
from environments.task_lists import TaskListConfig
from rollout.config.schema import Config

ROOT = Path(__file__).parent.parent
ROWS = "env, for rows of data"
PAGE = ROOT / "docs" / "reference" / "config.md"
INTRODUCTION = """\
# Config reference

`make config-reference` writes this page from the typed configs. Edit their docstrings, not the page.

Set a key on the command line, as in `rollout train train.lr=1e-5`. Write None as `null`. The defaults
below are the lowest layer: a group's choice wins over them, an experiment over the groups, and an
override over all. So the quickstart has values of its own for some.

| Flag | Effect |
|---|---|
| `--cfg job` | Checks the config, prints every key with its value, and runs nothing |
| `--config-dir mine` | Also looks for choices in `mine/GROUP/NAME.yaml` |
| `--multirun` | Runs each combination of values such as `run.seed=0,1` in turn, and stops at the first that fails. All are checked first. With a `run.dir`, each gets a folder in it, such as `run.seed-0`, so the same command resumes the sweep |
"""  # noqa: E501
_NAMES = {int: "integer", float: "number", str: "text", bool: "boolean", SecretStr: "secret"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


@dataclass(frozen=True)
class Key:
    name: str
    kind: str
    default: str
    description: str


def sections() -> dict[str, list[Key]]:
    found = {
        name: list(_keys(_section_in(field.annotation), f"{name}{'.NAME' * (name == 'reward')}."))
        for name, field in Config.model_fields.items()
    }
    # The run owns these two, and refuses them.
    owned = ("env.group_size", "env.terminal_backend")
    found["env"] += [key for key in _keys(HermesAgentEnvConfig, "env.") if key.name not in owned]
    listing = "Short for the keys below, as in `exact,contains` or `{exact:1,my.py:brief:0.1}`."
    found["reward"].insert(0, Key("reward", "text or mapping", "By the data", listing))
    of_rows = [*_keys(TaskListConfig, "env."), *_keys(PromptEnvConfig, "env.")]
    found[ROWS] = of_rows
    return found


def page() -> str:
    lines = [INTRODUCTION, "## Groups", "", "| Group | Choices |", "|---|---|"]
    for group in sorted({path.parent for path in ROOT.glob("conf/*/*.yaml")}):
        choices = ", ".join(f"`{path.stem}`" for path in sorted(group.glob("*.yaml")))
        lines.append(f"| `{group.name}` | {choices} |")
    lines += [
        "",
        "With no `engine` named, a run takes `vllm` if it is installed, or else `transformers`.",
    ]
    for name, keys in sections().items():
        lines += ["", f"## {name}", ""]
        section = PromptEnvConfig if name == ROWS else Config.model_fields[name].annotation
        if summary := _section_in(section).__doc__:
            lines += [inspect.cleandoc(summary), ""]
        lines += ["| Key | Type | Default | Meaning |", "|---|---|---|---|"]
        for key in keys:
            cells = (f"`{key.name}`", key.kind, key.default, key.description.replace("|", "\\|"))
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _keys(section: Any, prefix: str) -> Iterator[Key]:
    for name, description in _descriptions(section).items():
        field = section.model_fields[name]
        inner = _section_in(field.annotation)
        if inner is None or inner is not field.annotation:
            kind = _kind(field.annotation, field.metadata)
            yield Key(prefix + name, kind, _default(field), description)
        if inner:
            by_name = any(typing.get_origin(a) is dict for a in typing.get_args(field.annotation))
            yield from _keys(inner, f"{prefix}{name}{'.NAME' * by_name}.")


def _descriptions(section: type[BaseModel]) -> dict[str, str]:
    """Of the fields that the class itself declares."""
    (definition,) = ast.parse(inspect.getsource(section)).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for statement, following in itertools.pairwise([*definition.body, None]):
        if isinstance(statement, ast.AnnAssign):
            text = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else ""
            found[ast.unparse(statement.target)] = " ".join(text.split())
    return {name: text for name, text in found.items() if name in section.model_fields}


def _section_in(annotation: Any) -> Any:
    if typing.get_origin(annotation) is None and inspect.isclass(annotation):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def _kind(annotation: Any, rules: list[Any]) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        kinds = (_kind(each, rules) for each in arguments if each is not types.NoneType)
        return " or ".join(kinds) + ", or null" * (types.NoneType in arguments)
    if origin is typing.Annotated:
        inner = (getattr(rule, "metadata", [rule]) for rule in arguments[1:])
        return _kind(arguments[0], [*rules, *itertools.chain.from_iterable(inner)])
    if origin is typing.Literal:
        return ", ".join(f"`{choice}`" for choice in arguments)
    if origin in (list, tuple):
        return "list"
    bounds = [
        f"{sign} {getattr(rule, name)}"
        for name, sign in _BOUNDS.items()
        for rule in rules
        if hasattr(rule, name)
    ]
    return f"{_NAMES.get(annotation, 'mapping')} {' and '.join(bounds)}".strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "Required"
    value = field.get_default(call_default_factory=True)
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


if __name__ == "__main__":
    PAGE.write_text(page())
