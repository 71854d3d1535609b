"""OpenAI's chat API, to which the others are translated."""

import json
from collections.abc import Iterator
from itertools import takewhile
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    Field,
    PositiveInt,
    field_validator,
    model_validator,
)

from environments.data.yaml_files import TOO_DEEP, is_too_deep
from environments.endpoint.fields import Request, warn_of_ignored
from environments.messages import Message
from parsers.media import ONLY_TEXT, media_in


def _shallow(value: Any) -> Any:
    if is_too_deep(value):  # It could not be copied, and the episode would be lost.
        raise ValueError(TOO_DEEP)
    return value


_Signed = Annotated[Any, AfterValidator(_shallow)]
"""An external server's signed reasoning, which it wants back unchanged."""


class _TextPart(BaseModel):
    type: Literal["text"]
    text: str


class _Function(BaseModel):
    name: str
    arguments: str = "{}"


class _Call(BaseModel):
    id: str
    type: str = "function"
    function: _Function
    extra_content: _Signed = None
    provider_specific_fields: _Signed = None
    thought_signature: _Signed = None


class _Message(BaseModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[_TextPart] | None = None
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None
    reasoning_content: str | None = Field(
        None, validation_alias=AliasChoices("reasoning_content", "reasoning")
    )
    reasoning_details: _Signed = None
    extra_content: _Signed = None
    thinking_blocks: _Signed = None
    reasoning_items: _Signed = None

    @model_validator(mode="before")
    @classmethod
    def _is_text(cls, message: Any) -> Any:
        if isinstance(message, dict) and (media := media_in(message)):
            raise ValueError(f"the message holds {media!r}. {ONLY_TEXT}")
        return message


class _Signature(BaseModel, extra="allow"):
    name: str


class _Tool(BaseModel):
    type: Literal["function"]
    function: _Signature


class JsonSchema(BaseModel):
    description: str | None = None
    definition: dict[str, Any] | None = Field(None, alias="schema")


class ResponseFormat(BaseModel):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: JsonSchema | None = None

    @property
    def definition(self) -> dict[str, Any] | None:
        return self.json_schema.definition if self.json_schema else None

    def instruction(self) -> str | None:
        """Sampling is never constrained, or its logprobs would not be the policy's."""
        if self.type == "text":
            return None
        about = self.json_schema.description if self.json_schema else None
        lines = ["Give your final answer as JSON, and nothing else.", about]
        if schema := self.definition:
            lines.append(f"It must match this schema: {json.dumps(schema, ensure_ascii=False)}")
        return "\n".join(filter(None, lines))


class ChatRequest(Request):
    """Holds the request fields that have an effect. The run's config decides the sampling."""

    messages: list[_Message] = Field(min_length=1)
    tools: list[_Tool] | None = None
    tool_choice: Any = None
    response_format: ResponseFormat | None = None
    n: int | None = Field(default=None, ge=1, le=16)
    max_tokens: PositiveInt | None = None
    max_completion_tokens: PositiveInt | None = None
    stop: str | list[str] | None = None
    stream_options: dict[str, Any] | None = None

    @field_validator("tool_choice")
    @classmethod
    def _is_not_enforced(cls, choice: Any) -> Any:
        if choice not in (None, "auto", "none"):
            warn_of_ignored("tool_choice")
        return choice

    def schemas(self) -> list[dict[str, Any]]:
        return [tool.model_dump() for tool in self.tools or ()]

    def conversation(self) -> list[dict[str, Any]]:
        messages = [message.model_dump(exclude_none=True) for message in self.messages]
        return [m | {"role": "system"} if m["role"] == "developer" else m for m in messages]

    def with_messages(self, messages: list[Message]) -> "ChatRequest":
        return self.model_copy(update={"messages": list(map(_Message.model_validate, messages))})


def chat_tool(name: str, description: str | None, parameters: Any) -> dict[str, Any]:
    function = {"name": name, "description": description or "", "parameters": parameters}
    return {"type": "function", "function": function}


def chat_call(call_id: str, name: str, arguments: str) -> dict[str, Any]:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def with_one_system_message(messages: list[Message]) -> list[Message]:
    """Many templates take only one, at the start. A later one is shown as the user's."""
    leading = list(takewhile(lambda message: message["role"] == "system", messages))
    rest = [m | {"role": "user"} if m["role"] == "system" else m for m in messages[len(leading) :]]
    text = "\n\n".join(filter(None, (message["content"] for message in leading)))
    return [{"role": "system", "content": text}, *rest] if text else rest


def chunks(completion: dict[str, Any], with_usage: bool) -> Iterator[dict[str, Any]]:
    """Streams a finished reply. Tool calls can only be parsed once the reply is complete."""
    header = {name: completion.get(name) for name in ("id", "created", "model")}
    header["object"] = "chat.completion.chunk"
    for choice in completion["choices"]:
        message = dict(choice["message"])
        calls = message.pop("tool_calls", None) or ()
        calls = [call | {"index": i} for i, call in enumerate(calls)]
        for delta in [message, *({"tool_calls": [call]} for call in calls), {}]:
            reason = None if delta else choice["finish_reason"]
            part = {"index": choice["index"], "delta": delta, "finish_reason": reason}
            yield header | {"choices": [part]}
    if with_usage:
        yield header | {"choices": [], "usage": completion.get("usage")}
