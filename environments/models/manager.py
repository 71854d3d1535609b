"""What an environment sees as `self.server`, in a script and on the cluster alike.

It has the calls of Atropos's ServerManager, and none of its state belongs to an event loop.
"""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import cache, cached_property
from typing import Any

from atroposlib.envs.server_handling.managed_server import SequenceNode
from openai.types import Completion
from openai.types.chat import ChatCompletion

from environments.messages import as_message
from environments.models.managed_server import NO_LOGPROB, AppendOnlyServer
from environments.models.openai_chat import OpenAIChat
from parsers.masks import NOT_SAMPLED, PLACEHOLDER

Episode = AppendOnlyServer | OpenAIChat
_NO_LOGPROBS = "self.server.get_logprobs is not supported: only sampled tokens have logprobs."


@cache
def _warn_of_no_logprobs() -> None:
    logging.getLogger(__name__).warning(_NO_LOGPROBS)


class Models:
    """Each call, and each `managed_server` block, opens an episode and shows it to `on_open`."""

    def __init__(
        self,
        open_episode: Callable[[], Episode],
        *,
        on_open: Callable[[Episode], object] | None = None,
    ) -> None:
        self._open_episode = open_episode
        self._on_open = on_open

    def open(self) -> Episode:
        episode = self._open_episode()
        if self._on_open:
            self._on_open(episode)
        return episode

    @cached_property
    def exact_tokens(self) -> bool:
        """True if the server returns token ids and logprobs, and False if it returns only text."""
        return isinstance(self.open(), AppendOnlyServer)

    @cached_property
    def config(self) -> Any:
        episode = self.open()
        return episode.server.config if isinstance(episode, AppendOnlyServer) else episode.config

    @property
    def servers(self) -> Sequence["Models"]:
        return [self]

    async def chat_completion(self, **request: Any) -> ChatCompletion:
        return await self.open().chat_completion(**request)

    async def completion(self, **request: Any) -> Completion:
        return await self.open().completion(**request)

    async def tokens_and_logprobs_completion(self, **request: Any) -> tuple[Any, Any, Any, Any]:
        episode = self.open()
        if not isinstance(episode, AppendOnlyServer):
            raise NotImplementedError("An OpenAI-compatible server gives no token ids.")
        return await episode.tokens_and_logprobs_completion(**request)

    async def get_logprobs(self, **request: Any) -> Any:
        _warn_of_no_logprobs()  # Environments catch the error, and go on without a word.
        raise NotImplementedError(_NO_LOGPROBS)

    @asynccontextmanager
    async def managed_server(
        self,
        tokenizer: Any = None,
        base_url: str | None = None,
        preserve_think_blocks: bool = False,
    ) -> AsyncIterator[Any]:
        """The model's own tokenizer is used, and reasoning always stays as it was sampled."""
        episode = self.open()
        yield episode if isinstance(episode, AppendOnlyServer) else PlaceholderServer(episode)

    @asynccontextmanager
    async def dedicated_server(self) -> AsyncIterator["Models"]:
        yield self

    async def update_weight(self, weight: float) -> None:
        """Atropos throttles requests by this share. Here the count of workers bounds them."""

    async def wandb_metrics(self, metrics: dict[str, Any], server_name: str) -> dict[str, Any]:
        """Atropos's `wandb_log` asks every server for metrics of its own."""
        return metrics


class PlaceholderServer:
    """Wraps a text-only server for code that expects nodes. Each has one placeholder token."""

    def __init__(self, server: OpenAIChat) -> None:
        self.server = server
        self._nodes: list[SequenceNode] = []

    async def chat_completion(self, **request: Any) -> ChatCompletion:
        response = await self.server.chat_completion(**request)
        for choice in response.choices:
            messages = [as_message(message) for message in (*request["messages"], choice.message)]
            text = "\n\n".join(f"{m.get('role')}: {m.get('content') or ''}" for m in messages)
            self._record(text, request, finish_reason=choice.finish_reason, messages=messages)
        return response

    async def completion(self, **request: Any) -> Completion:
        response = await self.server.completion(**request)
        for choice in response.choices:
            text = f"{request['prompt']}{choice.text}"
            self._record(text, request, finish_reason=choice.finish_reason)
        return response

    def get_state(self) -> dict[str, Any]:
        return {"nodes": list(self._nodes), PLACEHOLDER: True}

    def reset(self) -> None:
        self._nodes.clear()

    def _record(self, text: str, request: dict[str, Any], **metadata: Any) -> None:
        metadata |= {"temperature": request.get("temperature", 1.0), "policy_versions": []}
        node = SequenceNode(
            full_text=text,
            tokens=[0],
            masked_tokens=[NOT_SAMPLED],
            logprobs=[NO_LOGPROB],
            metadata=metadata | {PLACEHOLDER: True},
        )
        self._nodes.append(node)
