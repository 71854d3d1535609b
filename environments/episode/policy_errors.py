"""Tells whether the policy's mistake made an agent raise, or a bug or a fault did.

The first must be scored, or a policy could escape its reward by making its agent raise.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from environments.endpoint import ChatRequest
from environments.endpoint.reply import words_of
from environments.messages import Message, call_arguments, text_of
from parsers import json_text

# Classes go by name, so that no agent's library is imported.
_BLAME_THE_MODEL = {
    "PolicyError",
    "LengthFinishReasonError",  # openai
    # The OpenAI Agents SDK
    "ModelBehaviorError",
    "MaxTurnsExceeded",
    "OutputGuardrailTripwireTriggered",
    "ToolInputGuardrailTripwireTriggered",
    # Pydantic AI
    "UnexpectedModelBehavior",
    "UsageLimitExceeded",
    "GraphRecursionError",  # LangGraph
}
_NEVER_THE_MODEL = {"NameError", "ImportError", "OSError", "MemoryError", "APIError", "HTTPError"}
_OUT_OF_TURNS = re.compile(
    r"(too many|max(imum)?|out of|exceeded|within|after)[\w ]{0,20}(turn|step|iteration)s\b"
    r"|(turn|step|iteration)[ _]limit",
    re.IGNORECASE,
)
_JSON_TYPES: dict[str, Any] = {
    "string": str,
    "integer": int,
    "number": int | float,
    "boolean": bool,
    "array": list,
    "object": dict,
}


@dataclass(frozen=True)
class Exchange:
    request: ChatRequest
    reply: Message
    is_cut: bool


def is_policys(error: BaseException, latest: Exchange | None) -> bool:
    """An error of no known class is the policy's if the reply that it follows was at fault."""
    if isinstance(error, BaseExceptionGroup):
        return all(is_policys(one, latest) for one in error.exceptions)
    causes = list(_causes(error))
    names = {kind.__name__ for cause in causes for kind in type(cause).__mro__}
    if names & _BLAME_THE_MODEL:
        return True
    if names & _NEVER_THE_MODEL or latest is None:
        return False
    return (
        _says_out_of_turns(error)
        or _is_faulty(latest)
        or any(_failed_to_read(cause, latest.reply) for cause in causes)
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _says_out_of_turns(error: BaseException) -> bool:
    names_a_variable = isinstance(error, LookupError | AttributeError | TypeError)
    return not names_a_variable and bool(_OUT_OF_TURNS.search(str(error)))


def _is_faulty(exchange: Exchange) -> bool:
    request, reply = exchange.request, exchange.reply
    if exchange.is_cut or reply.get("malformed_calls"):
        return True
    if calls := reply.get("tool_calls"):
        tools = {t["function"]["name"]: t["function"].get("parameters") for t in request.schemas()}
        return not all(
            (name := call["function"]["name"]) in tools
            and (arguments := call_arguments(call)) is not None
            and _fits(arguments, tools[name], has_other_keys=False)
            for call in calls
        )
    if request.tool_choice not in (None, "auto", "none") or not words_of(reply).strip():
        return True
    if (wanted := request.response_format) and wanted.type != "text":
        value = _parsed(words_of(reply))
        return value is None or not _fits(value, wanted.definition or {"type": "object"})
    return False


def _fits(value: Any, schema: Any, has_other_keys: bool = True) -> bool:
    """Checks types, enums and keys. A schema's references and patterns are not followed."""
    if not isinstance(schema, dict):
        return True
    if not isinstance(value, _JSON_TYPES.get(str(schema.get("type")), object)):
        return False
    if isinstance(options := schema.get("enum"), list) and value not in options:
        return False
    if isinstance(value, list):
        return all(_fits(entry, schema.get("items")) for entry in value)
    if not isinstance(value, dict) or not isinstance(known := schema.get("properties"), dict):
        return True
    required = schema.get("required")
    return (
        not (isinstance(required, list) and any(str(key) not in value for key in required))
        and (
            schema.get("additionalProperties", has_other_keys) is not False
            or value.keys() <= known.keys()
        )
        and all(_fits(entry, known.get(key)) for key, entry in value.items())
    )


def _failed_to_read(error: BaseException, reply: Message) -> bool:
    """True if what a JSON reader or a Pydantic model refused is what the policy wrote."""
    if isinstance(error, json.JSONDecodeError):
        refused: list[Any] = [error.doc]
    elif isinstance(error, ValidationError):
        refused = [fault["input"] for fault in error.errors()]
    else:
        return False
    text, words = text_of(reply), words_of(reply)
    written = [words.strip(), _parsed(words), *map(call_arguments, reply.get("tool_calls") or ())]
    values = [value for whole in written if whole is not None for value in _values_in(whole)]
    return all(
        isinstance(value, str | int | float | list | dict | None)
        and (value in values or (isinstance(value, str) and value.strip() and value in text))
        for value in refused
    )


def _values_in(value: Any) -> Iterator[Any]:
    yield value
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _values_in(entry)


def _parsed(text: str) -> Any:
    with suppress(ValueError):
        return json_text.decode(text.strip())
    return None
