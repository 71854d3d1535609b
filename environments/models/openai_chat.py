"""A client for any OpenAI-compatible server, which gives text and parsed calls but no tokens."""

import asyncio
import copy
import json
import uuid
from collections.abc import Callable
from typing import Any

from atroposlib.envs.server_handling.server_baseline import ReasoningConfig
from openai.types import Completion
from openai.types.chat import ChatCompletion

from environments.models.transport import ServerInfo, Transport

_NOT_FOR_THE_SERVER = ("split", "timeout", "extra_body", "skip_reasoning")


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
    ) -> None:
        self._transport = Transport(base_url, api_key, timeout, max_requests, retries)
        self.config = ServerInfo(model, self._transport.address, "openai", api_key or "")
        self._reasoning = reasoning or ReasoningConfig()
        self._n_is_ignored = n_is_ignored
        self._sampling: dict[str, Any] = {}

    def sampling_with(self, fields: dict[str, Any]) -> "OpenAIChat":
        """Returns a client with the same server and limits, which adds `fields` to each request."""
        other = copy.copy(self)
        other._sampling = fields
        return other

    async def chat_completion(self, **request: Any) -> ChatCompletion:
        body = self._body(request)
        if self._reasoning.enabled and not request.get("skip_reasoning"):
            body = self._reasoning.build_extra_body(self.config.base_url) | body
            if "api.openai.com" in self.config.base_url:
                # OpenAI's reasoning models refuse both fields.
                body.pop("temperature", None)
                if "max_tokens" in body:
                    body["max_completion_tokens"] = body.pop("max_tokens")
        return ChatCompletion.construct(**await self._ask("/chat/completions", body, _read_chat))

    async def completion(self, **request: Any) -> Completion:
        return Completion.construct(**await self._ask("/completions", self._body(request), _read))

    def _body(self, request: dict[str, Any]) -> dict[str, Any]:
        if request.get("stream"):
            raise ValueError("self.server does not stream. Leave out stream=True")
        given = {k: v for k, v in request.items() if v is not None and k not in _NOT_FOR_THE_SERVER}
        if not given.get("tools"):  # OpenAI refuses an empty list, and a choice among none.
            given = {k: v for k, v in given.items() if k not in ("tools", "tool_choice")}
        extra = request.get("extra_body") or {}
        return {"model": self.config.model_name, **given, **extra, **self._sampling}

    async def _ask(self, path: str, body: dict[str, Any], read: Callable[[Any], Any]) -> Any:
        """Many servers give one choice whatever `n` is. The rest are then asked for singly."""
        single = {name: value for name, value in body.items() if name != "n"}
        wanted = body.get("n", 1)
        first = single if self._n_is_ignored or wanted == 1 else body
        answer = await self._transport.post(path, first, read)
        missing = range(wanted - len(answer["choices"]))
        for extra in await asyncio.gather(
            *(self._transport.post(path, single, read) for _ in missing)
        ):
            answer["choices"].append(extra["choices"][0] | {"index": len(answer["choices"])})
        return answer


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
