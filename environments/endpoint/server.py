"""Serves the endpoint on loopback. A key reaches one episode, and stops working when that ends."""

import json
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from pydantic import ValidationError

from environments.endpoint.errors import Refused
from environments.endpoint.session import MODEL_NAME, Answer, Chat, CountTokens, Session

MAX_REQUEST_BYTES = 32 * 2**20

_ROUTES: dict[str, Callable[[Session, Any], Awaitable[Answer]]] = {
    "POST /v1/chat/completions": Session.complete,
    "POST /v1/responses": Session.respond,
    "POST /v1/responses/input_tokens": Session.count_response,
    "POST /v1/messages": Session.message,
    "POST /v1/messages/count_tokens": Session.count_message,
    "GET /v1/models": Session.list_models,
}


@dataclass(frozen=True)
class Endpoint:
    """What a client needs to reach one episode's model."""

    base_url: str
    api_key: str = field(repr=False)
    model: str = MODEL_NAME

    @property
    def root_url(self) -> str:
        """The base URL for Anthropic's clients, which add `/v1` themselves."""
        return self.base_url.removesuffix("/v1")


class EndpointServer:
    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        app = web.Application(client_max_size=MAX_REQUEST_BYTES)
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    async def start(self) -> None:
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=2048).start()

    async def close(self) -> None:
        await self._runner.cleanup()

    @asynccontextmanager
    async def expose(
        self, chat: Chat, count_tokens: CountTokens | None = None
    ) -> AsyncIterator[Endpoint]:
        key = f"episode-{secrets.token_urlsafe(24)}"
        host, port = self._runner.addresses[0]
        self._sessions[key] = Session(chat, count_tokens)
        try:
            yield Endpoint(f"http://{host}:{port}/v1", key)
        finally:
            del self._sessions[key]

    async def _handle(self, request: web.Request) -> web.Response:
        try:
            answer = await self._answer(request)
            response = web.json_response(answer) if isinstance(answer, dict) else _stream(answer)
        except Refused as refusal:
            is_anthropic = "/messages" in request.path or "anthropic-version" in request.headers
            body = refusal.for_anthropic() if is_anthropic else refusal.for_openai()
            headers = {"x-should-retry": "false"}
            response = web.json_response(body, status=refusal.status, headers=headers)
        # The Agents SDK keeps one pool of connections, but each episode has its own event loop.
        response.force_close()
        return response

    async def _answer(self, request: web.Request) -> Answer:
        if (route := f"{request.method} {request.path}") not in _ROUTES:
            known = ", ".join(_ROUTES)
            hint = "OpenAI's clients take endpoint.base_url, and Anthropic's endpoint.root_url."
            raise Refused(404, "unknown_url", f"No route {route}. There are: {known}. {hint}")
        session = self._authorise(request)
        body = await _read(request) if request.method == "POST" else None
        try:
            return await _ROUTES[route](session, body)
        except ValidationError as error:
            faults = (
                (".".join(map(str, e["loc"])) or "body", e["msg"]) for e in error.errors()[:3]
            )
            raise Refused(400, "invalid_request", "; ".join(map(": ".join, faults))) from None

    def _authorise(self, request: web.Request) -> Session:
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        for key in (bearer, request.headers.get("x-api-key", "")):
            if key in self._sessions:
                return self._sessions[key]
        raise Refused(401, "invalid_api_key", "The key is wrong, or its episode has ended.")


async def _read(request: web.Request) -> Any:
    try:
        # Pydantic's own reader refuses a lone surrogate, which a model can make a tool print.
        return json.loads(await request.read())
    except web.HTTPRequestEntityTooLarge:
        limit = f"A request may hold at most {MAX_REQUEST_BYTES // 2**20} MiB."
        raise Refused(413, "request_too_large", limit) from None
    except (ValueError, RecursionError) as error:
        raise Refused(400, "invalid_request", f"The body is not JSON: {error}") from None


def _stream(events: Iterable[dict[str, Any]]) -> web.Response:
    """Chat's events have no names, and a mark follows the last."""
    lines = []
    for event in events:
        name = f"event: {event['type']}\n" if "type" in event else ""
        lines.append(f"{name}data: {json.dumps(event)}\n\n")
    end = "" if name else "data: [DONE]\n\n"
    return web.Response(text="".join(lines) + end, content_type="text/event-stream")
