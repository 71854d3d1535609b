"""Turns a function's parameters into the schema a model sees, and a model's JSON into arguments.

Whatever has one clear meaning is accepted: "5" for 5, "true" for true, null for a default.
"""

import inspect
import json
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import pydantic
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from environments.tools.episode import ToolFailure


@dataclass(frozen=True)
class Parameter:
    name: str
    annotation: Any
    default: Any
    """`...` for a required parameter."""


def parameters_of(function: Callable[..., Any], **types: type) -> list[Parameter]:
    """`types` are names that annotations may use without importing them."""
    hints = typing.get_type_hints(function, localns=types, include_extras=True)
    parameters = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise TypeError(f"A tool's parameters must each have a name of their own: {parameter}")
        default = ... if parameter.default is parameter.empty else parameter.default
        parameters.append(Parameter(name, hints.get(name, Any), default))
    return parameters


class Arguments:
    def __init__(self, parameters: list[Parameter]) -> None:
        # Aliases let a parameter have any name, including those of BaseModel's own attributes.
        self._names = {f"field_{i}": parameter.name for i, parameter in enumerate(parameters)}
        fields: dict[str, Any] = {
            f"field_{i}": (_described(p.annotation), pydantic.Field(p.default, alias=p.name))
            for i, p in enumerate(parameters)
        }
        config = pydantic.ConfigDict(allow_inf_nan=False)
        self._model = pydantic.create_model("Arguments", __config__=config, **fields)
        self.schema = self._model.model_json_schema(schema_generator=_PlainSchema)
        del self.schema["title"]
        self._required = set(self.schema.get("required", ()))

    def parse(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Keyword arguments for the function. Names that it does not know are dropped."""
        if not isinstance(given, Mapping):
            raise ToolFailure("Invalid arguments: expected a JSON object.")
        values = {}
        for name, schema in self.schema["properties"].items():
            if name in given:
                value = _coerce(given[name], schema.get("type"))
                if value is not None or name in self._required:
                    values[name] = value
        try:
            parsed = self._model.model_validate(values)
        except pydantic.ValidationError as error:
            problems = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()[:5]]
            raise ToolFailure(f"Invalid arguments. {'; '.join(problems)}.") from None
        return {name: getattr(parsed, field) for field, name in self._names.items()}


def _described(annotation: Any) -> Any:
    """Reads the text in `Annotated[int, "text"]` as the parameter's description."""
    for note in getattr(annotation, "__metadata__", ()):
        if isinstance(note, str):
            return Annotated[annotation, pydantic.Field(description=note)]
    return annotation


def _coerce(value: Any, kind: str | None) -> Any:
    """Mends what pydantic's lax mode would refuse."""
    if value is None or kind is None:
        return value
    if kind == "string":
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if not isinstance(value, str):
        return value
    if value.strip().lower() in ("", "null", "none"):
        return None
    if kind in ("array", "object"):
        with suppress(ValueError, RecursionError):
            if isinstance(decoded := json.loads(value), list | dict):
                return decoded
    return [value] if kind == "array" else value


class _PlainSchema(GenerateJsonSchema):
    """No titles and no unions with null: they cost tokens and confuse chat templates."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        if schema.get("default") is None:
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def sort(self, value: JsonSchemaValue, parent_key: str | None = None) -> JsonSchemaValue:
        """Keeps parameters in the order of the signature."""
        return value
