"""Reads the conversations of a supervised data set: OpenAI's and TRL's forms, and ShareGPT's."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from environments.data.prompts import read_conversation, refuse_media, structured
from environments.data.rows import Row, read_rows
from environments.data.text_files import InputError
from environments.messages import Demonstration, Message, Tools, call_arguments
from parsers.json_text import without_surrogates

EXPORT = "sft.jsonl"
_COLUMNS = ("messages", "conversations", "conversation")
_RESULT_ROLES = ("observation", "function", "function_response", "ipython")


@dataclass(frozen=True)
class Conversation(Demonstration):
    context: frozenset[int] = frozenset()
    """The indices of the replies that carry no loss."""


def conversation_rows(name: str, split: str = "train", subset: str | None = None) -> list[Row]:
    """`name` is what `read_rows` takes, or the folder of a `process` run."""
    folder = Path(name.removeprefix("file://")).expanduser()
    if (folder / "run.json").is_file():
        if not (export := folder / EXPORT).exists():
            raise InputError(f"{name} has no {EXPORT}, which `rollout process` writes as it ends")
        if not export.stat().st_size:
            raise InputError(
                f"{export} is empty, since no episode was good enough. Run `rollout process` "
                "again with a lower process.min_reward, or more process.groups"
            )
        name = str(export)
    return read_rows(name, split, subset)


def as_conversation(row: Row) -> Conversation:
    """Raises InputError, which names the row, for anything that it would have to drop."""
    refuse_media(row)
    if _without_nulls(structured(row.get("chat_template_kwargs"))):
        row.refuse("rows cannot have their own chat_template_kwargs. Use model.template_kwargs")
    if row.get("completion") and str(row.get("label")).lower() == "false":
        row.refuse("its label is false, which marks a completion that must not be imitated")
    messages: list[Message] = []
    context = set()
    for message, is_taught in _messages(row):
        before = messages[-1] if messages else {}
        if before.get("role") == "assistant" and message.get("tool_calls") and _is_bare(message):
            # ShareGPT gives a reply's words and its calls a turn each.
            before["tool_calls"] = [*before.get("tool_calls", ()), *message["tool_calls"]]
            continue
        if message["role"] == "assistant" and not is_taught:
            context.add(len(messages))
        messages.append(message)
    taught = [m for i, m in enumerate(messages) if m["role"] == "assistant" and i not in context]
    if all(_is_bare(message) and not message.get("tool_calls") for message in taught):
        row.refuse("it has no reply of the assistant to learn from")
    _pair_results_with_calls(messages)
    tools = _tools(row)
    if without_surrogates(text := json.dumps([messages, tools], ensure_ascii=False)) != text:
        row.refuse("it holds half of a surrogate pair, which is not valid Unicode")
    return Conversation(messages, tools, frozenset(context))


def _messages(row: Row) -> Iterator[tuple[Message, bool]]:
    """Each with whether it carries loss, if it is a reply."""
    if column := next((name for name in _COLUMNS if row.get(name) is not None), None):
        found = _turns(row, column)
    elif {"prompt", "completion"} <= row.values.keys():
        found = [(message, False) for message, _ in _turns(row, "prompt", "user")]
        found += _turns(row, "completion", "assistant")
    else:
        filled = ", ".join(name for name in row.values if row.get(name) is not None)
        row.refuse(f"it needs messages, conversations, or prompt and completion, not {filled:.200}")
    if system := row.text("system", "system_prompt"):
        if not found or found[0][0]["role"] != "system":
            yield {"role": "system", "content": system}, False
        elif found[0][0]["content"] != system:
            row.refuse("it has one system prompt in a column, and another among its messages")
    yield from found


def _turns(row: Row, column: str, role_of_text: str = "") -> list[tuple[Message, bool]]:
    value = structured(row.get(column))
    entries = list(map(structured, value)) if isinstance(value, list) else []
    if not (entries and all(isinstance(e, dict) and {"role", "from"} & e.keys() for e in entries)):
        if role_of_text:
            return [({"role": role_of_text, "content": row.required(column)}, True)]
        row.refuse(f"{column} must be a list of messages, each with a role, not {value!r:.60}")
    weights = [entry.get("weight") for entry in entries]
    if wrong := [weight for weight in weights if weight not in (None, 0, 1)]:
        row.refuse(f"a message's weight must be 0 or 1, not {wrong[0]!r:.60}")
    shaped = Row(row.where, {column: [_in_openai_shape(row, entry) for entry in entries]})
    messages = read_conversation(shaped, column)
    assert isinstance(messages, list)
    return [(message, weight != 0) for message, weight in zip(messages, weights, strict=True)]


def _in_openai_shape(row: Row, entry: dict[str, Any]) -> Message:
    message = {key: value for key, value in entry.items() if value is not None}
    role = str(message.get("role", message.get("from"))).strip().lower()
    calls = message.pop("tool_calls", None) or message.pop("function_call", None)
    content = message.get("content", message.get("value"))
    if role in ("function_call", "tool_call"):
        message, calls = message | {"role": "assistant", "content": ""}, content or "nothing"
    elif role in ("tool", *_RESULT_ROLES):
        message["role"] = "tool"
        if isinstance(content, dict | int | float):
            message["content"] = json.dumps(_filled(row, content), ensure_ascii=False)
    for name in ("reasoning_content", "reasoning", "thinking"):
        if thought := message.get(name):
            if not isinstance(thought, str):
                row.refuse(f"a message's {name} must be text, not {thought!r:.60}")
            message.setdefault("reasoning_content", thought)
    if calls := structured(calls):
        listed = calls if isinstance(calls, list) else [calls]
        message["tool_calls"] = [_call(row, structured(call)) for call in listed]
    return message


def _call(row: Row, call: Any) -> dict[str, Any]:
    function = _function(row, call, "a tool call")
    given = function.get("arguments", function.get("parameters"))
    arguments = call_arguments({"function": {"arguments": _filled(row, given)}})
    if arguments is None:
        row.refuse(f"the arguments of {function['name']} must be a JSON object, not {given!r:.60}")
    function = {"name": function["name"], "arguments": arguments}
    return {"id": str(call.get("id") or ""), "type": "function", "function": function}


def _tools(row: Row) -> Tools:
    tools = structured(row.get("tools", "functions")) or []
    if not isinstance(tools, list):
        row.refuse(f"tools must be a list of schemas, or that as JSON text, not {tools!r:.60}")
    schemas = (_function(row, structured(tool), "a tool") for tool in _filled(row, tools))
    return [{"type": "function", "function": schema} for schema in schemas]


def _function(row: Row, value: Any, what: str) -> dict[str, Any]:
    """Calls and schemas come bare, or wrapped as in OpenAI's API."""
    function = value.get("function") or value if isinstance(value, dict) else None
    name = function.get("name") if isinstance(function, dict) else None
    if not (function and isinstance(name, str) and name.strip() and name.isprintable()):
        row.refuse(f"{what} must be a JSON object with a name, not {value!r:.60}")
    return function


def _pair_results_with_calls(messages: list[Message]) -> None:
    """Templates label a result by its call's id, which many data sets leave out."""
    numbers, unanswered = count(1), list[str]()
    for message in messages:
        if message["role"] == "assistant":
            for call in message.get("tool_calls", ()):
                call["id"] = call["id"] or f"call_{next(numbers)}"
            unanswered = [call["id"] for call in message.get("tool_calls", ())]
        elif message["role"] == "tool" and unanswered:
            message["tool_call_id"] = str(message.get("tool_call_id") or unanswered.pop(0))


def _is_bare(message: Message) -> bool:
    return not (message["content"].strip() or message.get("reasoning_content"))


def _filled(row: Row, value: Any) -> Any:
    """A table gives each object the keys of all the others, as nulls. A line of text does not."""
    return value if row.where.rpartition(", ")[2].startswith("line ") else _without_nulls(value)


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(part) for key, part in value.items() if part is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
