"""An OpenAI-compatible chat endpoint for agents that users bring.

It listens on loopback. A key reaches one episode, and stops working when that episode ends.
"""

import json
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from aiohttp import web
from openai.types.chat import ChatCompletion
from pydantic import AliasChoices, BaseModel, Field, PositiveInt, ValidationError, model_validator

from parsers.media import ONLY_TEXT, media_in

MAX_REQUEST_BYTES = 32 * 2**20
MODEL_NAME = "policy"


@dataclass(frozen=True)
class Endpoint:
    """What an OpenAI client needs to reach one episode's model."""

    base_url: str
    api_key: str = field(repr=False)
    model: str = MODEL_NAME


class Refused(Exception):
    """The endpoint turns this into an error response in OpenAI's format."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code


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
    extra_content: Any = None
    provider_specific_fields: Any = None
    thought_signature: Any = None


class _Message(BaseModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[_TextPart] | None = None
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None
    reasoning_content: str | None = Field(
        None, validation_alias=AliasChoices("reasoning_content", "reasoning")
    )
    # An external server's signed reasoning, which it wants back unchanged.
    reasoning_details: Any = None
    extra_content: Any = None
    thinking_blocks: Any = None
    reasoning_items: Any = None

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


class ChatRequest(BaseModel):
    """Holds the request fields that have an effect. The run's config decides the sampling."""

    messages: list[_Message] = Field(min_length=1)
    tools: list[_Tool] | None = None
    tool_choice: Any = None
    n: int | None = Field(default=None, ge=1, le=16)
    max_tokens: PositiveInt | None = None
    max_completion_tokens: PositiveInt | None = None
    stop: str | list[str] | None = None
    stream: bool | None = None
    stream_options: dict[str, Any] | None = None

    def schemas(self) -> list[dict[str, Any]]:
        return [tool.model_dump() for tool in self.tools or ()]

    def conversation(self) -> list[dict[str, Any]]:
        messages = [message.model_dump(exclude_none=True) for message in self.messages]
        return [m | {"role": "system"} if m["role"] == "developer" else m for m in messages]


Chat = Callable[[ChatRequest], Awaitable[ChatCompletion]]


class EndpointServer:
    def __init__(self) -> None:
        self._chats: dict[str, Chat] = {}
        app = web.Application(client_max_size=MAX_REQUEST_BYTES, middlewares=[_report_refusals])
        app.router.add_post("/v1/chat/completions", self._complete)
        app.router.add_get("/v1/models", self._list_models)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    async def start(self) -> None:
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=2048).start()

    async def close(self) -> None:
        await self._runner.cleanup()

    @asynccontextmanager
    async def expose(self, chat: Chat) -> AsyncIterator[Endpoint]:
        key = f"episode-{secrets.token_urlsafe(24)}"
        host, port = self._runner.addresses[0]
        self._chats[key] = chat
        try:
            yield Endpoint(f"http://{host}:{port}/v1", key)
        finally:
            del self._chats[key]

    def _authorise(self, request: web.Request) -> Chat:
        key = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if key not in self._chats:
            raise Refused(401, "invalid_api_key", "The key is wrong, or its episode has ended.")
        return self._chats[key]

    async def _list_models(self, request: web.Request) -> web.Response:
        self._authorise(request)
        model = {"id": MODEL_NAME, "object": "model", "created": 0, "owned_by": "rollout"}
        return web.json_response({"object": "list", "data": [model]})

    async def _complete(self, request: web.Request) -> web.Response:
        chat = self._authorise(request)
        try:
            # Pydantic's own reader refuses a lone surrogate, which a model can make a tool print.
            asked = ChatRequest.model_validate(json.loads(await request.read()))
        except web.HTTPRequestEntityTooLarge:
            limit = f"A request may hold at most {MAX_REQUEST_BYTES // 2**20} MiB."
            raise Refused(413, "request_too_large", limit) from None
        except ValidationError as error:
            faults = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()[:3])
            raise Refused(400, "invalid_request", "; ".join(faults)) from None
        except (ValueError, RecursionError) as error:
            raise Refused(400, "invalid_request", f"The body is not JSON: {error}") from None
        completion = (await chat(asked)).model_dump(exclude_unset=True)
        if not asked.stream:
            return web.json_response(completion)
        with_usage = bool((asked.stream_options or {}).get("include_usage"))
        events = [*map(json.dumps, _chunks(completion, with_usage)), "[DONE]"]
        body = "".join(f"data: {event}\n\n" for event in events)
        return web.Response(text=body, content_type="text/event-stream")


@web.middleware
async def _report_refusals(request: web.Request, handler: Any) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refused as refusal:
        kind = "server_error" if refusal.status >= 500 else "invalid_request_error"
        error = {"message": str(refusal), "type": kind, "code": refusal.code, "param": None}
        headers = {"x-should-retry": "false"}
        return web.json_response({"error": error}, status=refusal.status, headers=headers)


def _chunks(completion: dict[str, Any], with_usage: bool) -> Iterator[dict[str, Any]]:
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
