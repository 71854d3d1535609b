"""Picks conversations for supervised training out of scored groups."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

from environments.atropos.collected import episodes_of
from environments.atropos.group_shapes import Group
from environments.messages import MALFORMED_CALL, Message, call_arguments
from environments.outcome import Scored, TokenSequence
from environments.scheduling.config import ProcessConfig
from environments.thoughts import with_thought_once
from parsers.json_text import without_surrogates
from parsers.masks import NOT_SAMPLED

_MESSAGE_KEYS = ("role", "content", "reasoning_content", "tool_call_id")


class SftExport:
    def __init__(self, config: ProcessConfig, success_rewards: Mapping[str, float]) -> None:
        self._config, self._success_rewards = config, success_rewards
        self._seen: set[bytes] = set()
        self._left_out: Counter[str] = Counter()

    def rows(self, groups: Iterable[Group]) -> Iterator[dict[str, Any]]:
        for group in groups:
            marks, limit = group["group_overrides"], self._config.best_per_group
            bar = self._config.min_reward
            bar = self._success_rewards[marks.get("env")] if bar is None else bar
            kept = 0
            for episode in sorted(episodes_of(group), key=lambda episode: -episode.reward):
                part = marks.get("success_part") if self._config.min_reward is None else None
                deciding = episode.reward_parts.get(part, -math.inf) if part else episode.reward
                fault = self._fault(episode, deciding, bar)
                if fault or kept == limit:
                    self._left_out[fault or "beyond process.best_per_group"] += 1
                    continue
                rows = [self._row(s, episode.reward, marks) for s in episode.sequences]
                new_rows = list(filter(self._is_new, rows))
                kept += bool(new_rows)
                yield from new_rows

    def summary(self, file: str = "sft.jsonl") -> str:
        """Describes the rows that have been exported so far."""
        reasons = ", ".join(f"{count} {reason}" for reason, count in self._left_out.most_common())
        left_out = f" Left out: {reasons}." if reasons else ""
        return f"{len(self._seen)} conversations are in {file}.{left_out}"

    def _fault(self, episode: Scored, reward: float, least_reward: float) -> str | None:
        messages = [message for sequence in episode.sequences for message in sequence.messages]
        calls = [call for message in messages for call in message.get("tool_calls") or ()]
        if reward < least_reward:
            return f"with a reward under {least_reward:g}"
        if episode.truncated and not self._config.keep_truncated:
            return "truncated"
        is_unread = any(message.get("malformed_calls") for message in messages)
        if is_unread or any(_arguments(call) is None for call in calls):
            return "with a malformed call"
        if not _is_unicode(list(map(_for_templates, messages))):
            return "with text that is not valid Unicode"
        if not any(message["role"] == "assistant" for message in messages):
            return "without a reply"
        return None

    def _row(self, sequence: TokenSequence, reward: float, marks: Mapping[str, Any]) -> Any:
        messages = list(map(_for_templates, sequence.messages))
        if sequence.policy_versions:  # Only our own sampler's masks are known to mark each reply.
            sampled = sum(has_loss for has_loss, _ in groupby(sequence.masks, _is_sampled))
            # The replies before those came with the prompt, as examples or as history.
            for message in [m for m in messages if m["role"] == "assistant"][:-sampled]:
                message["weight"] = 0
        return {
            "messages": messages,
            # As text, or Arrow would give every tool the parameters of all the others.
            "tools": json.dumps(marks.get("tools") or []),
            "reward": float(reward),
            "group_id": marks.get("group_id"),
        }

    def _is_new(self, row: Mapping[str, Any]) -> bool:
        """Detects duplicate conversations. Tool-call ids are random, so they are ignored."""
        said = [
            [m.get(key) for key in ("role", "content", "reasoning_content")]
            + [call["function"] for call in m.get("tool_calls", ())]
            for m in row["messages"]
        ]
        digest = hashlib.sha256(json.dumps([said, row["tools"]]).encode()).digest()
        if digest in self._seen:
            self._left_out["repeated"] += 1
            return False
        self._seen.add(digest)
        return True


def _is_sampled(mask: int) -> bool:
    return mask != NOT_SAMPLED


def _for_templates(message: Message) -> Message:
    """Chat templates take a call's arguments as an object, where OpenAI's API has text."""
    message = with_thought_once(message)
    plain = {key: message[key] for key in _MESSAGE_KEYS if message.get(key) is not None}
    parts = plain.get("content")
    if isinstance(parts, list) and all(isinstance(p, dict) and "text" in p for p in parts):
        plain["content"] = "".join(part["text"] for part in parts)  # Most templates take only text.
    calls = [
        {key: call[key] for key in ("id", "type") if key in call}
        | {"function": {"name": call["function"]["name"], "arguments": _arguments(call)}}
        for call in message.get("tool_calls") or ()
    ]
    return {"content": "", **plain} | ({"tool_calls": calls} if calls else {})


def _arguments(call: Mapping[str, Any]) -> dict[str, Any] | None:
    return None if call["function"]["name"] == MALFORMED_CALL else call_arguments(call)


def _is_unicode(value: Any) -> bool:
    """One lone surrogate, which a model can write as a JSON escape, makes a file fail to load."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return without_surrogates(text) == text
