"""Turns the policy's replies into OpenEnv's actions, and its observations into messages."""

import json
from contextlib import suppress
from typing import Any

from environments.adapters.adapter_env import last_words
from environments.adapters.openenv_session import InvalidAction, Session, Step
from environments.messages import Message, Tools

_MCP_SCHEMAS = ("Action", "CallToolAction", "ListToolsAction")
MAX_OBJECT_STARTS = 1000


class TextActions:
    """Each reply is one action, written as JSON."""

    tools: Tools | None = None

    def __init__(self, schema: dict[str, Any]) -> None:
        # Every action has `metadata`, which is not for the policy to fill.
        fields = {key: value for key, value in schema["properties"].items() if key != "metadata"}
        self._schema = schema | {"properties": fields}
        shown = json.dumps(self._schema, ensure_ascii=False)
        self.instructions = f"End each reply with one action, as JSON of this schema:\n{shown}"

    def requests(self, reply: Message) -> list[Any]:
        return [last_words([reply])]

    def action(self, text: str) -> dict[str, Any]:
        """The reply's last JSON object. Where one field is enough, its bare value will do."""
        fields, found = self._schema["properties"], _last_object(text)
        needed = self._schema.get("required") or list(fields)
        if found is not None and (len(needed) != 1 or found.keys() & fields.keys()):
            return found
        if len(needed) != 1:
            raise InvalidAction("the reply holds no JSON object")
        value: Any = text.strip()
        if fields[needed[0]].get("type") != "string":
            with suppress(ValueError, RecursionError):
                value = json.loads(text)
        return {needed[0]: value}

    def read(self, step: Step) -> str:
        return shown(step.observation)

    def message(self, request: str, text: str) -> Message:
        return {"role": "user", "content": text}


class ToolActions:
    """Each tool call is one action. A reply without any ends the episode."""

    instructions = ""

    def __init__(self, listed: list[dict[str, Any]]) -> None:
        self.tools: Tools | None = [
            {
                "type": "function",
                "function": {
                    "name": tool["name"],
                    "description": tool["description"],
                    "parameters": tool["input_schema"],
                },
            }
            for tool in listed
        ]

    def requests(self, reply: Message) -> list[Any]:
        return reply.get("tool_calls") or []

    def action(self, call: dict[str, Any]) -> dict[str, Any]:
        try:
            arguments = json.loads(call["function"]["arguments"] or "{}")
        except (ValueError, RecursionError):
            raise InvalidAction("the arguments are not JSON") from None
        return {"type": "call_tool", "tool_name": call["function"]["name"], "arguments": arguments}

    def read(self, step: Step) -> str:
        if error := step.observation.get("error"):
            if error["error_type"] == "transport_error":
                raise ConnectionError(f"the OpenEnv server lost its tools: {error['message']}")
            if error["error_type"] in ("tool_not_found", "invalid_args") and not step.reward:
                raise InvalidAction(error["message"])
            return f"Error: {error['message']}"
        result = step.observation.get("result")
        if isinstance(result, dict) and isinstance(parts := result.get("content"), list):
            return "\n".join(part.get("text") or f"[{part.get('type')}]" for part in parts)
        return result if isinstance(result, str) else shown(step.observation)

    def message(self, call: dict[str, Any], text: str) -> Message:
        return {"role": "tool", "tool_call_id": call["id"], "content": text}


async def actions_of(session: Session) -> TextActions | ToolActions:
    if session.action_schema.get("title") not in _MCP_SCHEMAS:
        return TextActions(session.action_schema)
    listing = (await session.send("step", {"type": "list_tools"})).observation
    if not listing.get("tools"):
        raise RuntimeError(f"the OpenEnv server lists no tools: {shown(listing)}")
    return ToolActions(listing["tools"])


def shown(observation: dict[str, Any]) -> str:
    fields = {key: value for key, value in observation.items() if key != "metadata" or value}
    return json.dumps(fields, ensure_ascii=False)


def _last_object(text: str) -> dict[str, Any] | None:
    found, end = None, 0
    for _ in range(MAX_OBJECT_STARTS):
        if (start := text.find("{", end)) < 0:
            break
        try:
            found, end = json.JSONDecoder().raw_decode(text, start)
        except (ValueError, RecursionError):
            end = start + 1
    return found
