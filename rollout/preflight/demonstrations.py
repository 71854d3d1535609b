"""Turns a teacher's conversations into tokens, laid out as an episode's would be."""

import logging
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from environments.data.conversations import Conversation, as_conversation, conversation_rows
from environments.data.rows import SUFFIXES, Row
from environments.data.text_files import InputError
from environments.loading import LoadError, load_function
from environments.messages import MALFORMED_CALL, Demonstration, Message, Tools, as_message
from environments.thoughts import with_thought_once
from parsers.bridge import TAIL_TOKENS, TemplateError, TokenBridge
from parsers.bridge_template import name_of
from parsers.masks import NOT_SAMPLED
from rollout.errors import ConfigError
from train.config import WarmStartConfig

log = logging.getLogger(__name__)

FAULTS_SHOWN = 10
_THOUGHT_NAMES = ("reasoning_content", "reasoning", "thinking")


def check_teacher(config: WarmStartConfig | None) -> None:
    try:
        if config and not _is_data(config.teacher):
            load_function(config.teacher)
    except LoadError as error:
        raise ConfigError(str(error)) from error


def check_teachers_data(config: WarmStartConfig | None, bridge: TokenBridge, window: int) -> None:
    if not (config and config.steps and _is_data(config.teacher)):
        return
    rows, faults = conversation_rows(config.teacher), list[str]()
    count = sum(1 for _ in encode_rows(rows, bridge, window, faults))
    if faults:
        raise ConfigError(f"model.warm_start.teacher: {listed(faults, len(rows))}")
    epochs = config.steps * config.batch_size / count
    log.info(f"The warm start takes {epochs:.3g} epochs of {count:,} conversations.")


def ask_teacher(config: WarmStartConfig, count: int, seed: int) -> list[Demonstration]:
    if _is_data(config.teacher):
        rows, rng, drawn = conversation_rows(config.teacher), random.Random(seed), list[Row]()
        while missing := count - len(drawn):
            drawn += rng.sample(rows, min(missing, len(rows)))
        return list(map(as_conversation, drawn))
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


def encode_rows(
    rows: Sequence[Row], bridge: TokenBridge, window: int, faults: list[str]
) -> Iterator[tuple[Conversation, list[int], list[int]]]:
    """Yields each conversation with its tokens and masks, or else adds to `faults` why not."""
    takes_tools = False
    for row in rows:
        try:
            conversation = as_conversation(row)
            if conversation.tools and not takes_tools:  # Once, since it may warn.
                bridge.check_tools(conversation.tools)
                takes_tools = True
            tokens, masks = _Encoder(bridge).encode(conversation)
            if len(tokens) > window:
                row.refuse(f"it has {len(tokens):,} tokens, and the context holds {window:,}")
        except InputError as error:
            faults.append(str(error))
        except TemplateError as error:
            faults.append(f"{row.where}: {error}. Try model.chat_template=chatml-tools")
        except (ValueError, TypeError, RecursionError) as error:
            faults.append(f"{row.where}: {error}")
        else:
            yield conversation, tokens, masks


def listed(faults: Sequence[str], total: int) -> str:
    more = [f"and {len(faults) - FAULTS_SHOWN:,} more"] * (len(faults) > FAULTS_SHOWN)
    head = f"{len(faults):,} of {total:,} conversations cannot be trained on:"
    return "\n  ".join([head, *faults[:FAULTS_SHOWN], *more])


def opening_of(conversation: Conversation) -> list[Message]:
    """The messages before the first reply that carries loss."""
    replies = (i for i, m in enumerate(conversation.messages) if m["role"] == "assistant")
    return conversation.messages[: next(i for i in replies if i not in conversation.context)]


def _is_data(teacher: str) -> bool:
    path = Path(teacher).expanduser()
    return path.suffix.lower() in SUFFIXES or path.is_dir()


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
        context = demonstration.context if isinstance(demonstration, Conversation) else ()
        done = 0
        for index, message in enumerate(messages):
            # Replies without loss that come first belong to the prompt, as in an episode.
            if message["role"] != "assistant" or (index in context and not done):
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
            masks += [NOT_SAMPLED] * len(prompt_ids)
            masks += [NOT_SAMPLED] * len(reply_ids) if index in context else reply_ids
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
