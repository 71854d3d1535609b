"""Reasoning tags, and the blocks that they enclose."""

import re
from collections.abc import Iterable, Iterator, Mapping

# Opening tag to closing tag.
Tags = Mapping[str, str]
THINK: Tags = {"<think>": "</think>"}
GEMMA: Tags = {"<|channel>thought": "<channel|>", "<|channel>": "<channel|>"}
EVERY_FAMILY: Tags = {
    **THINK,
    **GEMMA,
    "[THINK]": "[/THINK]",
    "<longcat_think>": "</longcat_think>",
}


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


def pieces(content: str, tags: Tags, in_reasoning: bool = False) -> Iterator[tuple[bool, str]]:
    """Splits a text that holds no calls at its tags. True marks a piece that is reasoning."""
    first = re.search(any_of([*tags, *tags.values()]), content)
    position = 0
    if in_reasoning or (first and first[0] not in tags):
        thought, position = prompted_block(content, tags)
        yield True, thought
    openers = re.compile(any_of(tags))
    while opener := openers.search(content, position):
        yield False, content[position : opener.start()]
        thought, position = block(content, opener.end(), [tags[opener[0]]])
        yield True, thought
    yield False, content[position:]


def reasoning_in(content: str, in_reasoning: bool) -> str | None:
    """The `<think>` blocks of a text that holds no calls."""
    return joined(text for is_thought, text in pieces(content, THINK, in_reasoning) if is_thought)
