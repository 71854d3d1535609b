"""Shortens a conversation that has outgrown its token budget, so that the episode can go on.

The task's own prompt is always kept. What is said of the removed turns joins its last message,
since many chat templates refuse two messages in a row from the user.
"""

import json
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

from environments.messages import Message, text_of

log = logging.getLogger(__name__)

Method = Literal["summary", "trim"]
Summarise = Callable[[list[Message]], Awaitable[str]]
"""Returns the model's reply to these messages, or "" if it cannot give one."""

SUMMARY_REQUEST = (
    "The conversation so far is about to be removed, except for the task. Write the notes that "
    "you need to finish it: what you did, what you found, and what is left. Call no tool."
)
CHARS_PER_TOKEN = 3
"""Low for prose, since too high an estimate only compacts a little early."""


@dataclass(frozen=True)
class Compaction:
    at_tokens: int
    method: Method = "summary"

    async def shorten(
        self, prompt: list[Message], messages: list[Message], summarise: Summarise
    ) -> list[Message]:
        """`messages` began as `prompt`."""
        if self.method == "summary":
            answered, unanswered = _split(messages)
            if summary := await summarise(
                [*answered, {"role": "user", "content": SUMMARY_REQUEST}]
            ):
                return _noted(prompt, f"Your notes on the work so far:\n{summary}", unanswered)
            _warn_of_no_summary()
        return self.trim(prompt, messages)

    def trim(self, prompt: list[Message], messages: list[Message]) -> list[Message]:
        """Keeps the latest whole turns: at most half of them, since sizes are only estimates."""
        turns = messages[len(prompt) :]
        room = min(self.at_tokens - estimate(prompt), estimate(turns)) // 2
        replies = (i for i, message in enumerate(turns) if message["role"] == "assistant")
        kept = next((turns[i:] for i in replies if estimate(turns[i:]) <= room), [])
        note = "Earlier turns were removed to save room."
        return _noted(prompt, note, [] if kept else _split(turns)[1]) + kept


def estimate(messages: list[Message]) -> int:
    """Tokens, for messages that no server has counted."""
    return len(json.dumps(messages, ensure_ascii=False, default=str)) // CHARS_PER_TOKEN


def _split(messages: list[Message]) -> tuple[list[Message], list[Message]]:
    """Parts a conversation from the user's words at its end, which still await their reply."""
    end = len(messages)
    while end and messages[end - 1]["role"] == "user":
        end -= 1
    return messages[:end], messages[end:]


def _noted(prompt: list[Message], note: str, unanswered: list[Message]) -> list[Message]:
    *kept, last = prompt
    if last["role"] != "user":
        kept, last = prompt, {"role": "user", "content": ""}
    texts = [text_of(last), note, *map(text_of, unanswered)]
    return [*kept, last | {"content": "\n\n".join(filter(None, texts))}]


@cache
def _warn_of_no_summary() -> None:
    log.warning(
        "The model gave no summary, so a conversation was trimmed instead. If there was no room "
        "for one, lower env.compact_at_tokens or env.default_result_size_chars."
    )
