"""Turns a teacher's conversations into tokens, laid out as an episode's would be."""

import json
import random
from collections.abc import Callable, Sequence
from typing import Any

from environments.loading import load_function
from environments.messages import Demonstration
from parsers.bridge import TokenBridge
from parsers.masks import NOT_SAMPLED
from train.config import WarmStartConfig


def ask_teacher(config: WarmStartConfig, count: int, seed: int) -> list[Demonstration]:
    return load_function(config.teacher)(count, random.Random(seed))


def encode_demonstrations(
    demonstrations: Sequence[Demonstration], tokenizer: Any, bridge: TokenBridge
) -> dict[str, list[list[int]]]:
    """The `tokens` and `masks` of a ScoredDataGroup, in which the replies count as sampled."""
    encoder = _Encoder(tokenizer, bridge)
    rows = [encoder.encode(demonstration) for demonstration in demonstrations]
    return {"tokens": [tokens for tokens, _ in rows], "masks": [masks for _, masks in rows]}


class _Encoder:
    def __init__(self, tokenizer: Any, bridge: TokenBridge) -> None:
        self._tokenizer, self._bridge = tokenizer, bridge
        self._end_id = tokenizer.eos_token_id
        if self._end_id not in bridge.stop_ids:
            self._end_id = min(bridge.stop_ids)
        self._known: dict[Any, list[int]] = {}

    def encode(self, demonstration: Demonstration) -> tuple[list[int], list[int]]:
        messages, tools = demonstration.messages, demonstration.tools
        tokens: list[int] = []
        masks: list[int] = []
        reply_ids: list[int] = []
        done = 0
        for index, message in enumerate(messages):
            if message["role"] != "assistant":
                continue
            new = messages[done:index]
            key = (done == 0, json.dumps(new), id(tools))
            if done == 0:
                prompt_ids = self._once(key, self._bridge.start, new, tools)
            else:
                history = messages[:done]
                prompt_ids = self._once(key, self._bridge.extend, history, reply_ids, new, tools)
            reply_ids = self._once(message["content"], self._reply_ids, message["content"])
            tokens += prompt_ids + reply_ids
            masks += [NOT_SAMPLED] * len(prompt_ids) + reply_ids
            done = index + 1
        return tokens, masks

    def _reply_ids(self, text: str) -> list[int]:
        return [*self._tokenizer.encode(text, add_special_tokens=False), self._end_id]

    def _once(self, key: Any, compute: Callable[..., list[int]], *args: Any) -> list[int]:
        """Teachers repeat themselves, and rendering a template is slow."""
        if key not in self._known:
            self._known[key] = compute(*args)
        return self._known[key]
