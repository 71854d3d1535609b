"""A model server on loopback whose answers come from a function of the request.

    with ModelServer(lambda request: "Done." if request.turn else calls(terminal("ls"))) as server:
        OpenAIChat(server.url, "key", "model")

For /v1/chat/completions the function returns text or `calls(...)`; for /v1/completions, text; for
SGLang's /generate, token ids. On any route it may return a `Response`, or be a coroutine.
"""

import asyncio
import inspect
import json
import threading
import time
import uuid
from dataclasses import dataclass, field

from aiohttp import web


@dataclass
class Request:
    path: str
    body: dict
    headers: dict
    time: float = field(default_factory=time.time)

    @property
    def messages(self):
        return self.body["messages"]

    @property
    def prompt(self):
        """The first user message."""
        return next(m["content"] for m in self.messages if m["role"] == "user")

    @property
    def turn(self):
        """How many replies came before, so 0 at first."""
        return sum(message["role"] == "assistant" for message in self.messages)


@dataclass
class Response:
    """Sent as it is. A status of None drops the connection."""

    status: int | None
    body: object = ""
    headers: dict = field(default_factory=dict)


def error(status, message="Something broke.", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return Response(status, {"error": {"message": message, "code": status}}, headers)


def calls(*pairs, content=None):
    """An assistant message that calls each (name, arguments)."""
    tool_calls = [
        {
            "id": uuid.uuid4().hex[:9],
            "type": "function",
            "function": {"name": name, "arguments": json.dumps(arguments)},
        }
        for name, arguments in pairs
    ]
    return {"role": "assistant", "content": content, "tool_calls": tool_calls}


def terminal(command):
    return "terminal", {"command": command}


def logprob_of(token):
    """What /generate reports for a token."""
    return -(token % 97 + 1) / 100


class ModelServer:
    """Like many real servers, it gives one choice whatever `n` is."""

    def __init__(self, policy):
        self.policy = policy
        self.requests = []

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result(60)
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result(60)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self):
        app = web.Application(client_max_size=2**28)
        paths = "/v1/chat/completions", "/v1/completions", "/generate", "/tokenize", "/detokenize"
        for path in paths:
            app.router.add_post(path, self._answer)
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.1, handler_cancellation=True
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=2048).start()
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}/v1"

    async def _answer(self, http):
        request = Request(http.path, await http.json(), dict(http.headers))
        self.requests.append(request)
        reply = self.policy(request)
        if inspect.isawaitable(reply):
            reply = await reply
        if not isinstance(reply, Response):
            shape = _generated if request.path == "/generate" else _completed
            return web.json_response(shape(request, reply))
        if reply.status is None:
            http.transport.close()
        text = reply.body if isinstance(reply.body, str) else json.dumps(reply.body)
        return web.Response(status=reply.status or 500, text=text, headers=reply.headers)


def _completed(request, reply):
    if request.path == "/v1/completions":
        kind, choice = "text_completion", {"text": reply, "finish_reason": "stop"}
    else:
        message = {"role": "assistant", "content": reply} if isinstance(reply, str) else reply
        ending = "tool_calls" if message.get("tool_calls") else "stop"
        kind, choice = "chat.completion", {"message": message, "finish_reason": ending}
    header = {"id": uuid.uuid4().hex, "object": kind, "created": 0, "model": request.body["model"]}
    return header | {"choices": [{"index": 0, **choice}]}


def _generated(request, ids):
    """As the Tinker trainer answers: every ending is a stop."""
    ids = ids[: request.body["sampling_params"]["max_new_tokens"]]
    triples = [[logprob_of(token), token, None] for token in ids]
    return {"text": "", "meta_info": {"finish_reason": "stop", "output_token_logprobs": triples}}
