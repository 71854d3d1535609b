"""A client for any OpenAI-compatible server, which gives text and parsed calls but no tokens."""

import asyncio
import copy
import json
import uuid
from collections.abc import Awaitable, Callable
from typing import Any

from atroposlib.envs.server_handling.server_baseline import ReasoningConfig
from openai.types import Completion
from openai.types.chat import ChatCompletion

from environments.messages import Tools
from environments.models import overflow
from environments.models.asked import split_stops
from environments.models.dialect import LIMITS, Body, Dialect
from environments.models.managed_server import ContextFull
from environments.models.reply_message import ServedMessage
from environments.models.transport import Rejected, ServerInfo, Transport
from parsers import Reply, ToolCallParser, get_parser
from parsers.reasoning import EVERY_FAMILY

PROBE_TOKENS = 16
"""The lowest reply limit that every server takes."""
_NOT_FOR_THE_SERVER = ("split", "timeout", "extra_body", "skip_reasoning")

Post = Callable[[Body], Awaitable[Any]]


class OpenAIChat:
    """Keeps nothing of an episode, so one instance can serve them all."""

    def __init__(
        self,
        base_url: str,
        api_key: str | None,
        model: str,
        *,
        timeout: float = 1200,
        max_requests: int = 512,
        retries: int = 6,
        reasoning: ReasoningConfig | None = None,
        n_is_ignored: bool = False,
        parser: ToolCallParser | None = None,
    ) -> None:
        """`parser` reads the calls that the server leaves in the text. None is `hermes`."""
        self._transport = Transport(base_url, api_key, timeout, max_requests, retries)
        self.config = ServerInfo(model, self._transport.address, "openai", api_key or "")
        self._dialect = Dialect(self._transport.address, reasoning or ReasoningConfig())
        self._parser = parser or get_parser("hermes")
        self._n_is_ignored = n_is_ignored
        self._sampling: dict[str, Any] = {}

    def sampling_with(self, fields: dict[str, Any]) -> "OpenAIChat":
        """Returns a client with the same server and limits, which adds `fields` to each request."""
        other = copy.copy(self)
        other._sampling = fields
        return other

    async def chat_completion(self, **request: Any) -> ChatCompletion:
        body = self._body(request)
        with_reasoning = not request.get("skip_reasoning")
        answer = await self._ask(body, lambda one: self._post_chat(one, with_reasoning))
        completion = ChatCompletion.construct(**answer)
        tools = body.get("tools") if body.get("tool_choice") != "none" else None
        for choice, given in zip(completion.choices, answer["choices"], strict=True):
            choice.message = ServedMessage.of(given["message"], self._read_text(given, tools))
        return completion

    async def completion(self, **request: Any) -> Completion:
        def post(body: Body) -> Awaitable[Any]:
            return self._transport.post("/completions", body, _read)

        return Completion.construct(**await self._ask(self._body(request), post))

    def _body(self, request: dict[str, Any]) -> dict[str, Any]:
        if request.get("stream"):
            raise ValueError("self.server does not stream. Leave out stream=True")
        given = {k: v for k, v in request.items() if v is not None and k not in _NOT_FOR_THE_SERVER}
        if not given.get("tools"):  # OpenAI refuses an empty list, and a choice among none.
            given = {k: v for k, v in given.items() if k not in ("tools", "tool_choice")}
        texts, ids = split_stops(given.get("stop", ()))
        if ids:
            self._dialect.say("takes only text in `stop`, so the token ids there are left out")
            given = {k: v for k, v in (given | {"stop": texts}).items() if k != "stop" or v}
        extra = request.get("extra_body") or {}
        return {"model": self.config.model_name, **given, **extra, **self._sampling}

    async def _ask(self, body: Body, post: Post) -> Any:
        """Many servers give one choice whatever `n` is. The rest are then asked for singly."""
        single = {name: value for name, value in body.items() if name != "n"}
        wanted = body.get("n", 1)
        answer = await self._fitted(single if self._n_is_ignored or wanted == 1 else body, post)
        missing = range(wanted - len(answer["choices"]))
        for extra in await asyncio.gather(*(self._fitted(single, post) for _ in missing)):
            answer["choices"].append(extra["choices"][0] | {"index": len(answer["choices"])})
        return answer

    async def _fitted(self, body: Body, post: Post) -> Any:
        """Lowers the reply limit until it fits. Raises ContextFull only if the prompt does not."""
        while True:
            limit = next((body[name] for name in LIMITS if body.get(name)), 0)
            try:
                return await post(body)
            except (ContextFull, Rejected) as refusal:
                lower = await self._lower_limit(refusal, limit, body, post) if limit else 0
                if not 0 < lower < limit:
                    raise
            body = _with_limit(body, lower)

    async def _lower_limit(self, refusal: Exception, limit: int, body: Body, post: Post) -> int:
        """Returns 0 if no limit would help."""
        text = refusal.lost.cause if isinstance(refusal, Rejected) else str(refusal)
        if longest := overflow.longest_reply_in(text):
            self._dialect.say(f"takes a reply limit of at most {longest} tokens, so it gets that")
            return longest
        if isinstance(refusal, Rejected):
            return 0
        room = overflow.room_in(text, limit)
        if room is None and limit > PROBE_TOKENS:
            # The shortest request shows whether the prompt fits, and counts its tokens.
            probe = await post(_with_limit(body, PROBE_TOKENS))
            used, window = (probe.get("usage") or {}).get("prompt_tokens"), overflow.window_in(text)
            room = window - used if window and used else None
        if room is None or room > limit:
            return max(limit // 2, PROBE_TOKENS)
        return room - 1  # SGLang keeps one place free.

    async def _post_chat(self, body: Body, with_reasoning: bool) -> Any:
        sent = self._dialect.worded(body, with_reasoning)
        while True:
            try:
                return await self._transport.post("/chat/completions", sent, _read_chat)
            except Rejected as refusal:
                self._dialect.learn(refusal.lost.cause, sent)
                refused, sent = sent, self._dialect.worded(body, with_reasoning)
                if sent == refused:
                    raise

    def _read_text(self, choice: Any, tools: Tools | None) -> Reply | None:
        message = choice["message"]
        text = message.get("content")
        if not tools or message.get("tool_calls") or not isinstance(text, str):
            return None
        is_past_thought = any(closer in text for closer in EVERY_FAMILY.values()) or any(
            message.get(name) for name in ("reasoning_content", "reasoning")
        )
        if choice.get("finish_reason") == "length" and not is_past_thought:
            return None  # The server's prompt may have opened a thought, in which calls are drafts.
        return self._parser.read(text, tools)


def _with_limit(body: Body, limit: int) -> Body:
    return body | {name: limit for name in LIMITS if name in body}


def _read(answer: Any) -> Any:
    if not answer["choices"]:
        raise ValueError("no choices")
    if any(
        c.get("error") or c.get("finish_reason") in ("error", "abort") for c in answer["choices"]
    ):
        raise ValueError("the reply broke off")
    return answer


def _read_chat(answer: Any) -> Any:
    """Some servers leave out a call's id, or give its arguments as an object."""
    for choice in _read(answer)["choices"]:
        for call in choice["message"].get("tool_calls") or ():
            call.update(id=call.get("id") or uuid.uuid4().hex[:9], type="function")
            arguments = call["function"].get("arguments") or "{}"
            text = arguments if isinstance(arguments, str) else json.dumps(arguments)
            call["function"].update(name=call["function"].get("name") or "", arguments=text)
    return answer
