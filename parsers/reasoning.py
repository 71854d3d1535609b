"""Reasoning tags, and the blocks that they enclose."""

import re
from collections.abc import Iterable, Mapping

# Opening tag to closing tag.
Tags = Mapping[str, str]
THINK: Tags = {"<think>": "</think>"}


def any_of(markers: Iterable[str]) -> str:
    """A pattern for these literal markers, less empty ones. With none left it never matches."""
    return "|".join(re.escape(marker) for marker in markers if marker) or "(?!)"


def block(text: str, start: int, closers: Iterable[str]) -> tuple[str, int]:
    """The text of the block that is open at `start`, and the position after its closing tag."""
    closer = re.compile(any_of(closers)).search(text, start)
    return (text[start : closer.start()], closer.end()) if closer else (text[start:], len(text))


def prompted_block(text: str, tags: Tags) -> tuple[str, int]:
    """As `block`, for one that the prompt opened. A model may write the opening tag again."""
    repeated = re.match(rf"\s*+(?:{any_of(tags)})", text)
    return block(text, repeated.end() if repeated else 0, tags.values())


def joined(blocks: Iterable[str]) -> str | None:
    return "\n".join(filter(None, map(str.strip, blocks))) or None


def reasoning_in(content: str, in_reasoning: bool) -> str | None:
    """The `<think>` blocks of a text that holds no calls."""
    ((opener, closer),) = THINK.items()
    blocks, position = [], 0
    if in_reasoning or closer in content.partition(opener)[0]:
        first, position = prompted_block(content, THINK)
        blocks.append(first)
    while (start := content.find(opener, position)) >= 0:
        thought, position = block(content, start + len(opener), [closer])
        blocks.append(thought)
    return joined(blocks)
