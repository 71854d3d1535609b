"""A message holds its thought once, where the model or its server put it.

A sampled thought stays in `content`, between its tags. Only a server that takes it out of the text
gives `reasoning_content`. Chat templates render both, so a thought in both would be there twice.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from environments.messages import Message, text_of
from parsers.reasoning import EVERY_FAMILY, any_of, joined, pieces

_TAG = re.compile(any_of([*EVERY_FAMILY, *EVERY_FAMILY.values()]))


def thought_of(message: Message) -> str | None:
    """An assistant message's reasoning without its tags, wherever the message holds it."""
    return joined(text for is_thought, text in thoughts_and_words(message) if is_thought)


def without_thoughts(message: Message) -> str:
    return "".join(text for is_thought, text in thoughts_and_words(message) if not is_thought)


def thoughts_and_words(message: Message) -> Iterator[tuple[bool, str]]:
    """The texts of an assistant message, in order. True marks a thought."""
    content = text_of(message)
    if thought := with_thought_once(message).get("reasoning_content"):
        yield from ((True, str(thought)), (False, content))
    else:
        yield from pieces(content, EVERY_FAMILY)


def with_thought_once(message: Message) -> Message:
    """Drops a `reasoning_content` that repeats the content, as those of older runs do."""
    thought = message.get("reasoning_content")
    if isinstance(thought, str) and thought.strip() and _repeats(thought, message):
        return {key: value for key, value in message.items() if key != "reasoning_content"}
    return message


@contextmanager
def thoughts_in_both(*conversations: Sequence[Message]) -> Iterator[None]:
    """For a reward, which may look for a thought in either field."""
    messages = (message for conversation in conversations for message in conversation)
    replies = [m for m in messages if m.get("role") == "assistant" and "reasoning_content" not in m]
    for message in replies:
        if thought := thought_of(message):
            message["reasoning_content"] = thought
    try:
        yield
    finally:
        for message in replies:
            message.pop("reasoning_content", None)


def _repeats(thought: str, message: Message) -> bool:
    content, position = text_of(message), 0
    if not _TAG.search(content):
        # The prompt opened the thought, and the reply was cut inside it.
        return content.strip() == thought.strip() and not message.get("tool_calls")
    # Several blocks were joined by line breaks, so the thought is looked for line by line.
    for line in map(str.strip, thought.splitlines()):
        if (found := content.find(line, position)) < 0:
            return False
        position = found + len(line)
    return True
