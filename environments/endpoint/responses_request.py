"""Reads a request to OpenAI's Responses API as a chat request."""

import json
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, PositiveInt, TypeAdapter

from environments.endpoint.chat import ChatRequest, chat_call, chat_tool, with_one_system_message
from environments.endpoint.fields import Request, Text, warn_of_ignored
from environments.messages import Message


class _Message(BaseModel, frozen=True):
    type: Literal["message"]
    role: Literal["system", "developer", "user", "assistant"]
    content: Text


class _Reasoning(BaseModel, frozen=True):
    type: Literal["reasoning"]
    summary: Text = ""
    content: Text = ""


class _Call(BaseModel, frozen=True):
    type: Literal["function_call", "custom_tool_call"]
    call_id: str
    name: str
    namespace: str | None = None
    arguments: str = "{}"
    input: str = ""

    def for_chat(self) -> dict[str, Any]:
        wrapped = json.dumps({"input": self.input}, ensure_ascii=False)
        arguments = self.arguments if self.type == "function_call" else wrapped
        return chat_call(self.call_id, _full_name(self.namespace, self.name), arguments)


class _Result(BaseModel, frozen=True):
    type: Literal["function_call_output", "custom_tool_call_output"]
    call_id: str
    output: Text


class Reference(BaseModel, frozen=True):
    type: Literal["item_reference"]
    id: str


Item = _Message | _Reasoning | _Call | _Result


def _typed(items: Any) -> Any:
    """A message and a reference may leave out their type, and a string is the user's message."""
    if isinstance(items, str):
        items = [{"role": "user", "content": items}]
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        return items
    return [{"type": "message" if "role" in item else "item_reference"} | item for item in items]


_Input = Annotated[
    list[Annotated[Item | Reference, Field(discriminator="type")]], BeforeValidator(_typed)
]
read_items = TypeAdapter(list[Item]).validate_python


class Tool(BaseModel):
    type: Literal["function", "custom"]
    name: str
    description: str | None = None
    parameters: dict[str, Any] | None = None
    format: dict[str, Any] | None = None
    namespace: str | None = None

    def for_chat(self) -> dict[str, Any]:
        """No template knows a custom tool, so it is a function of one string."""
        schema = self.parameters or {"type": "object", "properties": {}}
        if self.type == "custom":
            grammar = (self.format or {}).get("definition")
            about = f"Text in this grammar:\n{grammar}" if grammar else "Plain text."
            properties = {"input": {"type": "string", "description": about}}
            schema = {"type": "object", "properties": properties, "required": ["input"]}
        return chat_tool(_full_name(self.namespace, self.name), self.description, schema)


class _Namespace(BaseModel):
    type: Literal["namespace"]
    name: str
    description: str = ""
    tools: list[Tool]

    def members(self) -> Iterator[Tool]:
        for tool in self.tools:
            description = f"{self.description}\n{tool.description or ''}".strip()
            yield tool.model_copy(update={"namespace": self.name, "description": description})


class _TextOptions(BaseModel):
    format: dict[str, Any] | None = None
    verbosity: Any = None


class ResponsesRequest(Request):
    unsupported = ("background", "conversation", "prompt")

    input: _Input = Field(default_factory=list)
    instructions: str | None = None
    previous_response_id: str | None = None
    store: bool | None = None
    tools: list[Annotated[Tool | _Namespace, Field(discriminator="type")]] | None = None
    tool_choice: Any = None
    text: _TextOptions | None = None
    max_output_tokens: PositiveInt | None = None

    def tools_by_name(self) -> dict[str, Tool]:
        """By the names that the model sees."""
        return {_full_name(tool.namespace, tool.name): tool for tool in self._flat_tools()}

    def for_chat(self, items: Iterable[Item]) -> ChatRequest:
        system = {"role": "system", "content": self.instructions}
        text = self.text or _TextOptions()
        if text.verbosity:
            warn_of_ignored("text.verbosity")
        choice = self.tool_choice
        if isinstance(choice, dict):
            choice = choice.get("mode", "required")
        return ChatRequest.model_validate(
            {
                "messages": with_one_system_message([system, *as_messages(items)]),
                "tools": [tool.for_chat() for tool in self._flat_tools()],
                "tool_choice": choice,
                "response_format": text.format | {"json_schema": text.format}
                if text.format
                else None,
                "max_tokens": self.max_output_tokens,
            }
        )

    def _flat_tools(self) -> Iterator[Tool]:
        for tool in self.tools or ():
            yield from [tool] if isinstance(tool, Tool) else tool.members()


def as_messages(items: Iterable[Item]) -> list[Message]:
    """A reply's thought, text and calls are separate items, but one message."""
    messages: list[Message] = []
    for item in items:
        if isinstance(item, _Result):
            messages.append({"role": "tool", "tool_call_id": item.call_id, "content": item.output})
        elif isinstance(item, _Message) and item.role != "assistant":
            role = "user" if item.role == "user" else "system"
            messages.append({"role": role, "content": item.content})
        else:
            if not messages or messages[-1]["role"] != "assistant":
                messages.append({"role": "assistant", "content": ""})
            _add_to_reply(messages[-1], item)
    return messages


def _add_to_reply(reply: Message, item: _Message | _Reasoning | _Call) -> None:
    if isinstance(item, _Call):
        reply.setdefault("tool_calls", []).append(item.for_chat())
    elif text := item.content or getattr(item, "summary", ""):
        field = "content" if isinstance(item, _Message) else "reasoning_content"
        reply[field] = f"{reply[field]}\n{text}" if reply.get(field) else text


def _full_name(namespace: str | None, name: str) -> str:
    return f"{namespace}__{name}" if namespace else name
