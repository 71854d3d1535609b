"""Turns a teacher's conversations into tokens, laid out as an episode's would be."""

import random
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

from environments.loading import load_function
from environments.messages import MALFORMED_CALL, Demonstration, Message, Tools, as_message
from environments.thoughts import with_thought_once
from parsers.bridge import TAIL_TOKENS, TokenBridge
from parsers.bridge_template import name_of
from parsers.masks import NOT_SAMPLED
from rollout.errors import ConfigError
from train.config import WarmStartConfig

_THOUGHT_NAMES = ("reasoning_content", "reasoning", "thinking")


def ask_teacher(config: WarmStartConfig, count: int, seed: int) -> list[Demonstration]:
    shown = list(load_function(config.teacher)(count, random.Random(seed)))
    if wrong := [type(one).__name__ for one in shown if not isinstance(one, Demonstration)]:
        raise ConfigError(f"{config.teacher} must return Demonstrations, and not a {wrong[0]}")
    if count and not shown:
        raise ConfigError(f"{config.teacher} returned no demonstration")
    return shown


def encode_demonstrations(
    demonstrations: Sequence[Demonstration], tokenizer: Any, bridge: TokenBridge
) -> dict[str, list[list[int]]]:
    """The `tokens` and `masks` of a ScoredDataGroup, in which the replies count as sampled."""
    encoder, rows = _Encoder(bridge), []
    for number, demonstration in enumerate(demonstrations, 1):
        try:
            rows.append(encoder.encode(demonstration))
        except ValueError as error:
            raise ConfigError(
                f"model.warm_start.teacher: demonstration {number}: {error}"
            ) from None
    return {"tokens": [tokens for tokens, _ in rows], "masks": [masks for _, masks in rows]}


class _Encoder:
    def __init__(self, bridge: TokenBridge) -> None:
        self._bridge = bridge
        self._known: dict[tuple[str, int], list[int]] = {}

    def encode(self, demonstration: Demonstration) -> tuple[list[int], list[int]]:
        messages, tools = list(map(_checked, demonstration.messages)), demonstration.tools
        system = list(takewhile(lambda m: m["role"] in ("system", "developer"), messages))
        tokens: list[int] = []
        masks: list[int] = []
        reply_ids: list[int] = []
        done = 0
        for index, message in enumerate(messages):
            if message["role"] != "assistant":
                continue
            new = messages[done:index]
            if done == 0:
                prompt_ids = self._once(self._bridge.start, tools, new)
            else:
                # Of the history, a template sees only the system prompt and the last calls.
                last = {"role": "assistant", "tool_calls": messages[done - 1].get("tool_calls")}
                history, end = [*system, last], reply_ids[-1:]
                prompt_ids = self._once(self._bridge.extend, tools, history, end, new)
            calls_tools = [m["role"] for m in messages[index + 1 : index + 2]] == ["tool"]
            tail = prompt_ids[-TAIL_TOKENS:]
            reply_ids = self._once(self._write, tools, tail, message, calls_tools)
            tokens += prompt_ids + reply_ids
            masks += [NOT_SAMPLED] * len(prompt_ids) + reply_ids
            done = index + 1
        if not tokens:
            raise ValueError("it has no assistant message to learn from")
        return tokens, masks

    def _write(self, tail: list[int], reply: Message, calls_tools: bool, tools: Tools) -> list[int]:
        return self._bridge.write_reply(tail, reply, tools, calls_tools=calls_tools)

    def _once(self, compute: Callable[..., list[int]], tools: Tools, *args: Any) -> list[int]:
        """Teachers repeat themselves, and rendering a template is slow."""
        key = repr((compute.__name__, args)), id(tools)
        if key not in self._known:
            self._known[key] = compute(*args, tools)
        return self._known[key]


def _checked(given: Any) -> Message:
    """The message with its thought under one name. Refuses what could only be dropped."""
    message = as_message(given)
    if "role" not in message:
        raise ValueError(f"a message has no role, only the keys {sorted(message)}")
    if message.get("function_call"):
        raise ValueError("a message has `function_call`. Give it as `tool_calls`")
    if any(name_of(call) == MALFORMED_CALL for call in message.get("tool_calls") or ()):
        raise ValueError("it has a call that could not be read, which is nothing to learn from")
    thought = next((message[name] for name in _THOUGHT_NAMES if message.get(name)), None)
    return with_thought_once(message | {"reasoning_content": thought}) if thought else message
