"""Samples plain text for an episode, and records the exact tokens in Atropos's nodes."""

import asyncio
import time
import uuid
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from atroposlib.envs.server_handling.managed_server import ManagedServer, SequenceNode
from openai.types import Completion as TextCompletion

from environments.models.asked import Asked
from environments.models.routing import ROUTING, as_piece, routed_tokens, routing_mark
from environments.models.sampling import Completion, Sampling, sample_atropos, sample_reply
from parsers.bridge import TokenBridge
from parsers.masks import NOT_SAMPLED

NO_LOGPROB = 1.0


class ContextFull(Exception):
    """The conversation leaves no room for a reply."""


class TextServer(ManagedServer):
    """Each node's metadata holds its `temperature` and `policy_versions`.

    `policy_versions` lists [position, version] wherever the version of the sampled tokens changes.
    With `keeps_routing`, the metadata also holds the experts that were chosen, as `routing`.
    """

    def __init__(
        self,
        server: Any,
        tokenizer: Any,
        bridge: TokenBridge | None,
        context_length: int | None,
        filters: Mapping[str, Any] | None,
        keeps_routing: bool,
    ) -> None:
        super().__init__(server, tokenizer=tokenizer)
        self._sample = getattr(server, "sample", None) or partial(sample_atropos, server)
        self._bridge = bridge or TokenBridge(tokenizer)
        self._context_length = context_length
        self._filters = filters or {}
        self._keeps_routing = keeps_routing
        self._texts: list[SequenceNode] = []
        """The nodes that a plain prompt may continue."""
        self.sampled_nodes: list[SequenceNode] = []
        """Every node, even those from before a `reset`, which a group may still hold."""

    async def completion(self, *, prompt: str | list[int], **sampling: Any) -> TextCompletion:
        """A prompt that begins with the whole text of an earlier completion continues its node."""
        prompt_ids, samples = await self._complete(prompt, asked := Asked.of(sampling))
        choices = [
            {"index": index, "text": self._text(reply, asked), "finish_reason": reply.ending}
            for index, reply in enumerate(samples)
        ]
        return TextCompletion(**self._response("text_completion", choices, prompt_ids, samples))

    async def tokens_and_logprobs_completion(
        self, *, prompt: str = "", input_ids: list[int] | None = None, **sampling: Any
    ) -> tuple[list[int], list[list[int]], list[list[float]], list[str]]:
        prompt_ids, samples = await self._complete(input_ids or prompt, Asked.of(sampling))
        endings: list[str] = [sampled.ending for sampled in samples]
        return prompt_ids, [s.token_ids for s in samples], [s.logprobs for s in samples], endings

    async def sample_ids(self, prompt_ids: list[int], asked: Asked) -> list[tuple[str, Completion]]:
        """Returns each reply with its text, and records no node."""
        samples = await self._sample_all(new_node(asked.temperature), prompt_ids, asked)
        return [(self._text(sampled, asked), sampled) for sampled in samples]

    def reset(self) -> None:
        super().reset()
        self._texts.clear()

    async def _complete(
        self, prompt: str | list[int], asked: Asked
    ) -> tuple[list[int], list[Completion]]:
        node, new_ids = self._continue_text(prompt, asked.temperature)
        prompt_ids = node.tokens + new_ids
        inherited = routing_mark(node.metadata.get(ROUTING))
        samples = await self._sample_all(node, prompt_ids, asked)
        for index, sampled in enumerate(samples):
            if index > 0:
                node, new_ids = new_node(asked.temperature), prompt_ids
                node.metadata |= inherited
            self._extend(node, new_ids, sampled)
            if isinstance(prompt, str):
                node.full_text = prompt + self.tokenizer.decode(sampled.token_ids)
                self._texts.append(node)
        return prompt_ids, samples

    def _continue_text(
        self, prompt: str | list[int], temperature: float
    ) -> tuple[SequenceNode, list[int]]:
        if not isinstance(prompt, str):
            if not all(isinstance(token, int) for token in prompt):
                raise ValueError("a prompt is one text or one list of token ids")
            return new_node(temperature), list(prompt)
        for index, node in enumerate(self._texts):
            if prompt.startswith(node.full_text) and node.metadata["temperature"] == temperature:
                del self._texts[index]  # No other request may continue it meanwhile.
                rest = prompt[len(node.full_text) :]
                return node, self.tokenizer.encode(rest, add_special_tokens=False)
        ids = self.tokenizer.encode(prompt)
        # A prompt that came from the chat template already has its first token.
        doubled = ids[:2] == [self.tokenizer.bos_token_id] * 2
        return new_node(temperature), ids[1:] if doubled else ids

    def _reply_budget(self, prompt_ids: list[int], max_tokens: int) -> int:
        if self._context_length is None:
            return max_tokens
        if len(prompt_ids) >= self._context_length:
            raise ContextFull(
                f"a prompt of {len(prompt_ids)} tokens leaves no room for a reply "
                f"in a context window of {self._context_length}"
            )
        return min(max_tokens, self._context_length - len(prompt_ids))

    async def _sample_all(
        self, node: SequenceNode, prompt_ids: list[int], asked: Asked
    ) -> list[Completion]:
        def has_stop_string(ids: list[int]) -> bool:
            text = self._bridge.reply_text(ids)
            return any(stop in text for stop in asked.stops)

        budget = self._reply_budget(prompt_ids, asked.max_tokens)
        stop_ids = tuple(sorted(self._bridge.stop_ids | asked.stop_ids))
        sampling = Sampling(budget, asked.temperature, stop_ids, **self._filters)
        if self._keeps_routing:
            sampling = replace(sampling, routing_from=routed_tokens(node.metadata.get(ROUTING, ())))
        request = self._sample, prompt_ids, sampling, has_stop_string if asked.stops else None
        return await asyncio.gather(*(sample_reply(*request) for _ in range(asked.n)))

    def _text(self, sampled: Completion, asked: Asked) -> str:
        """A stop string or a stop id stays in the reply's ids, but not in its text."""
        ids, stop = sampled.token_ids, self._stop_string(sampled, asked)
        text = self._bridge.reply_text(ids[:-1] if asked.stop_ids & {*ids[-1:]} else ids)
        return text.partition(stop)[0] if stop else text

    def _stop_string(self, sampled: Completion, asked: Asked) -> str | None:
        text = self._bridge.reply_text(sampled.token_ids) if asked.stops else ""
        return min((stop for stop in asked.stops if stop in text), key=text.index, default=None)

    def _record(self, node: SequenceNode) -> None:
        self.current_nodes.append(node)
        self.sampled_nodes.append(node)

    def _extend(self, node: SequenceNode, new_ids: list[int], sampled: Completion) -> None:
        if not node.tokens:
            self._record(node)
        versions = node.metadata["policy_versions"]
        for position, version in enumerate(sampled.versions, len(node.tokens) + len(new_ids)):
            if not versions or versions[-1][1] != version:
                versions.append([position, version])
        if sampled.routing is not None:
            node.metadata[ROUTING] = [*node.metadata.get(ROUTING, ()), as_piece(sampled.routing)]
        # New lists, since an environment may have kept those of an earlier turn for its group.
        node.tokens = node.tokens + new_ids + sampled.token_ids
        node.masked_tokens = node.masked_tokens + [NOT_SAMPLED] * len(new_ids) + sampled.token_ids
        node.logprobs = node.logprobs + [NO_LOGPROB] * len(new_ids) + sampled.logprobs
        node.full_text += self.tokenizer.decode(new_ids + sampled.token_ids)
        node.metadata["finish_reason"] = sampled.ending

    def _response(
        self, kind: str, choices: list[Any], prompt_ids: list[int], samples: list[Completion]
    ) -> dict[str, Any]:
        sampled = sum(len(s.token_ids) for s in samples)
        return {
            "id": f"chatcmpl-{uuid.uuid4().hex}",
            "object": kind,
            "created": int(time.time()),
            "model": self.server.config.model_name,
            "choices": choices,
            "usage": {
                "prompt_tokens": len(prompt_ids),
                "completion_tokens": sampled,
                "total_tokens": len(prompt_ids) + sampled,
            },
        }


def new_node(temperature: float) -> SequenceNode:
    metadata = {"temperature": temperature, "policy_versions": []}
    return SequenceNode(full_text="", tokens=[], masked_tokens=[], logprobs=[], metadata=metadata)
