"""Finds the sampled replies in a transcript that an environment tokenised by itself.

Texts are compared without what templates and environments change freely: white space, reasoning
tags, the kind of quotes, and which special tokens part two turns. A reply may have been shortened
or added to, and its history may have been trimmed. Its words may not have been changed.
"""

import re
import unicodedata
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

from parsers.masks import NOT_SAMPLED
from parsers.reasoning import EVERY_FAMILY

BREAK = "\0"
"""Stands for any special token."""
ANCHOR = 8
"""A reply is looked for after this many of its prompt's last characters."""
EVIDENCE = 32
"""If both a reply and its history were altered, this many characters must still agree."""


@dataclass(frozen=True)
class Text:
    tokens: Sequence[int]
    chars: str
    owners: list[int]
    """The position of each character's token."""

    def offset(self, position: int) -> int:
        return bisect_left(self.owners, position)


class TextReader:
    def __init__(self, tokenizer: Any) -> None:
        self._decode = cache(lambda ids: tokenizer.decode(ids, clean_up_tokenization_spaces=False))
        tags = {*EVERY_FAMILY, *EVERY_FAMILY.values()}
        added = (
            token.content for token in tokenizer.added_tokens_decoder.values() if token.special
        )
        breaks = {BREAK, *added, *tokenizer.all_special_tokens} - tags
        self._pattern = re.compile(rf"{_any_of(tags)}|({_any_of(breaks)})|([^\s\ufffd])")

    def read(self, tokens: Sequence[int]) -> Text:
        pieces, start = [], 0
        for end in range(1, len(tokens) + 1):
            piece = self._decode(tuple(tokens[start:end]))
            if piece.endswith("\ufffd") and end < len(tokens):  # A character's first bytes.
                piece = ""
            else:
                start = end
            pieces.append(unicodedata.normalize("NFD", piece).replace("'", '"'))
        positions = [position for position, piece in enumerate(pieces) for _ in piece]
        chars, owners = [BREAK], [-1]  # With or without a first special token, texts start alike.
        for found in self._pattern.finditer("".join(pieces)):
            if char := found[2] or (found[1] and len(chars) > 1 and BREAK):
                chars.append(char)
                owners.append(positions[found.start()])
        return Text(tokens, "".join(chars), owners)


@dataclass(frozen=True, eq=False)
class SampledReply:
    node: Any
    text: Text
    span: range
    prompt: str
    words: str

    @classmethod
    def all_in(cls, node: Any, reader: TextReader) -> Iterator["SampledReply"]:
        text = reader.read(node.tokens)
        for span in unmasked_spans(node.masked_tokens):
            start, end = text.offset(span.start), text.offset(span.stop)
            yield cls(node, text, span, text.chars[:start], text.chars[start:end].rstrip(BREAK))


class Match(NamedTuple):
    rank: tuple[bool, bool, int, int]
    """Whether the history is whole, whether the reply is, and the characters of each that agree."""
    reply: SampledReply
    chars: range
    """Where the transcript has the reply."""
    skipped: int
    """The reply's first characters that the transcript lacks."""

    def positions(self, row: Text) -> dict[int, int]:
        """Maps the position of each sampled token to the one that stands for it in the row."""
        reply, sampled = self.reply, self.reply.text
        shift = self.chars.start - self.skipped - len(reply.prompt)
        if self.rank[1] and reply.words:
            moved = row.owners[self.chars.start] - sampled.owners[len(reply.prompt)]
            first, last = reply.span.start, reply.span.stop
            if row.tokens[first + moved : last + moved] == sampled.tokens[first:last]:
                return {position: position + moved for position in reply.span}
        is_cut = self.chars.stop == len(row.chars) and not (self.rank[1] or row.chars[-1] == BREAK)
        offsets = {position: sampled.offset(position) + shift for position in reply.span}
        return {
            position: row.owners[min(max(offset, self.chars.start), self.chars.stop - 1)]
            for position, offset in offsets.items()
            if offset < self.chars.stop or not is_cut
        }


def unmasked_spans(masks: Sequence[int]) -> Iterator[range]:
    start = 0
    for is_unmasked, run in groupby(masks, lambda mask: mask != NOT_SAMPLED):
        end = start + len(list(run))
        if is_unmasked:
            yield range(start, end)
        start = end


def find_replies(
    rows: dict[int, tuple[Text, Sequence[int]]], replies: Sequence[SampledReply]
) -> dict[int, list[Match]]:
    """Finds the replies that each row's masks ask for. The surest matches choose first."""
    places = [
        (row, matches)
        for row, (text, masks) in rows.items()
        for matches in _candidates(text, masks, replies).values()
    ]
    places.sort(key=lambda place: max(match.rank for match in place[1]), reverse=True)
    found: dict[int, list[Match]] = {row: [] for row in rows}
    read_as: dict[SampledReply, str] = {}
    uses: Counter[SampledReply] = Counter()
    for row, matches in places:
        # Equal replies to equal prompts are dealt out in turn.
        for match in sorted(matches, key=lambda m: (m.rank, -uses[m.reply]), reverse=True):
            words = rows[row][0].chars[match.chars.start : match.chars.stop + 1]
            if any(_collide(match, other) for other in found[row]):
                continue
            # One episode's short reply must not pass for a part of another's.
            if read_as.setdefault(match.reply, words) == words or match.rank[1]:
                found[row].append(match)
                uses[match.reply] += 1
                break
    return {row: sorted(each, key=lambda m: m.chars.start) for row, each in found.items()}


def _candidates(
    row: Text, masks: Sequence[int], replies: Sequence[SampledReply]
) -> dict[int, list[Match]]:
    unmasked = {row.offset(span.start) for span in unmasked_spans(masks)}
    places: dict[int, list[Match]] = {}
    for reply in replies:
        anchors = re.finditer(re.escape(reply.prompt[-ANCHOR:]), row.chars)
        for start in unmasked | {anchor.end() for anchor in anchors}:
            match = _match_at(row.chars, start, reply)
            if match and any(masks[row.owners[char]] != NOT_SAMPLED for char in match.chars):
                places.setdefault(start, []).append(match)
    return places


def _match_at(chars: str, start: int, reply: SampledReply) -> Match | None:
    words, end = reply.words, _break_after(chars, start)
    is_whole = chars.startswith(words + BREAK, start) or chars[start:] == words
    turn, first, skipped = chars[start:end], start, 0
    if is_whole:
        length = len(words)
    elif turn in words:
        length, skipped = (
            len(turn),
            len(words) - len(turn) if words.endswith(turn) else words.find(turn),
        )
    elif words and words in turn:
        length, first = len(words), start + turn.find(words)
    else:
        return None
    has_history = start == len(reply.prompt) and chars.startswith(reply.prompt)
    agreed = start if has_history else _common_end(reply.prompt, chars[:start])
    if not (has_history or is_whole or (length and length + agreed >= EVIDENCE)):
        return None
    span = range(first, first + length + chars.startswith(BREAK, first + length))
    return Match((has_history, is_whole, length, agreed), reply, span, skipped) if span else None


def _common_end(one: str, other: str) -> int:
    lengths = range(1, len(one) + 1)
    return bisect_left(lengths, True, key=lambda length: not other.endswith(one[-length:]))


def _break_after(chars: str, start: int) -> int:
    return end if (end := chars.find(BREAK, start)) >= 0 else len(chars)


def _collide(one: Match, other: Match) -> bool:
    overlap = one.chars.start < other.chars.stop and other.chars.start < one.chars.stop
    return overlap or one.reply is other.reply


def _any_of(texts: set[str]) -> str:
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
