"""Reads a request to Anthropic's Messages API as a chat request."""

import json
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, PositiveInt, model_validator

from environments.endpoint.chat import ChatRequest, chat_call, chat_tool, with_one_system_message
from environments.endpoint.fields import Request, Text, warn_of_ignored
from environments.messages import Message


class _Text(BaseModel):
    type: Literal["text"]
    text: str


class _Thinking(BaseModel):
    type: Literal["thinking"]
    thinking: str


class _Call(BaseModel):
    type: Literal["tool_use"]
    id: str
    name: str
    input: dict[str, Any]

    def for_chat(self) -> dict[str, Any]:
        return chat_call(self.id, self.name, json.dumps(self.input, ensure_ascii=False))


class _Result(BaseModel):
    type: Literal["tool_result"]
    tool_use_id: str
    content: Text = ""
    is_error: bool | None = None

    def for_chat(self) -> Message:
        is_unmarked = self.is_error and not self.content.lower().startswith("error")
        content = f"Error: {self.content}" if is_unmarked else self.content
        return {"role": "tool", "tool_call_id": self.tool_use_id, "content": content}


def _as_blocks(content: Any) -> Any:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


_Block = Annotated[_Text | _Thinking | _Call | _Result, Field(discriminator="type")]


class Turn(BaseModel):
    role: Literal["user", "assistant", "system"]
    content: Annotated[list[_Block], BeforeValidator(_as_blocks)]

    @model_validator(mode="after")
    def _holds_only_its_own_blocks(self) -> Self:
        foreign = _Result if self.role == "assistant" else _Call | _Thinking
        for block in self.content:
            if isinstance(block, foreign):
                raise ValueError(f"a {block.type} block cannot be in the {self.role}'s message")
        return self

    def for_chat(self) -> Iterator[Message]:
        results = [block.for_chat() for block in self.content if isinstance(block, _Result)]
        texts = [block.text for block in self.content if isinstance(block, _Text)]
        thoughts = [block.thinking for block in self.content if isinstance(block, _Thinking)]
        calls = [block.for_chat() for block in self.content if isinstance(block, _Call)]
        yield from results
        if texts or not results:
            parts = {"reasoning_content": "\n".join(thoughts) or None, "tool_calls": calls or None}
            yield {"role": self.role, "content": "\n".join(texts), **parts}


class _Tool(BaseModel):
    name: str
    description: str | None = None
    input_schema: dict[str, Any]
    input_examples: list[Any] | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_the_agents_own(cls, tool: Any) -> Any:
        if isinstance(tool, dict) and (kind := tool.get("type")) not in (None, "custom"):
            raise ValueError(f"a tool of type {kind!r:.80} is not supported. Give an input_schema")
        return tool

    def for_chat(self) -> dict[str, Any]:
        examples = {"examples": self.input_examples} if self.input_examples else {}
        return chat_tool(self.name, self.description, self.input_schema | examples)


class _ToolChoice(BaseModel):
    type: Literal["auto", "any", "tool", "none"]
    disable_parallel_tool_use: bool | None = None


class _OutputConfig(BaseModel, extra="allow"):
    format: dict[str, Any] | None = None


class _Thread(BaseModel):
    type: Literal["create", "continue"]
    previous_message_id: str = ""


class MessagesRequest(Request):
    unsupported = ("mcp_servers", "container", "compaction")

    messages: list[Turn] = Field(min_length=1)
    system: Text = ""
    tools: list[_Tool] | None = None
    tool_choice: _ToolChoice | None = None
    thinking: dict[str, Any] | None = None
    output_config: _OutputConfig | None = None
    output_format: dict[str, Any] | None = None
    """The name that `output_config.format` had in beta."""
    max_tokens: PositiveInt | None = None
    stop_sequences: list[str] | None = None
    thread: _Thread | None = None
    """Asks the server to keep the conversation, as the client's tool runner does by default."""

    @property
    def shows_thinking(self) -> bool:
        """Unless it asked for thinking, a client takes the first block for the answer."""
        return (self.thinking or {}).get("type", "disabled") != "disabled"

    def after(self, earlier: Self) -> Self:
        """A request that continues a thread holds only its new messages."""
        messages = [*earlier.messages, *self.messages]
        kept = {"system": earlier.system, "tools": earlier.tools, "messages": messages}
        return self.model_copy(update=kept)

    def for_chat(self) -> ChatRequest:
        messages = [{"role": "system", "content": self.system}]
        messages += (message for turn in self.messages for message in turn.for_chat())
        choice, output = self.tool_choice, self.output_config or _OutputConfig()
        if choice and choice.disable_parallel_tool_use:
            warn_of_ignored("disable_parallel_tool_use")
        for name in output.model_extra or ():
            warn_of_ignored(f"output_config.{name}")
        wanted = output.format or self.output_format
        return ChatRequest.model_validate(
            {
                "messages": with_one_system_message(messages),
                "tools": [tool.for_chat() for tool in self.tools or ()],
                "tool_choice": choice
                and {"any": "required", "tool": "required"}.get(choice.type, choice.type),
                "response_format": wanted | {"json_schema": wanted} if wanted else None,
                "max_tokens": self.max_tokens,
                "stop": self.stop_sequences,
            }
        )
