"""Traces what each row of a group asks to train back to the nodes that sampled it.

Unmasked text that the model never sampled is not trained. If it stands in for a reply, the group is
refused. Otherwise, as with a tool's result or a worked example, the source quotes it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from environments.atropos.alignment import (
    BREAK,
    Match,
    SampledReply,
    Text,
    TextReader,
    find_replies,
)
from environments.atropos.group_shapes import Group
from parsers.masks import NOT_SAMPLED

QUOTED_TOKENS = 30


class Source(NamedTuple):
    node: Any
    trained: dict[int, int]
    """Maps the node's positions that carry loss to the row's positions that ask for them."""
    unsampled: str | None = None
    """Quotes text that the row asks to train, and that is left out."""


def sources_of(group: Group, nodes: Sequence[Any], tokenizer: Any) -> list[list[Source]]:
    """Each row gets at least one source. Raises ValueError if a row cannot be traced."""
    by_tokens = {tuple(node.tokens): node for node in nodes}
    sources: dict[int, list[Source]] = {}
    rows = {}
    reader = TextReader(tokenizer)
    # A row that trains nothing stays, since its score counts in the baseline.
    untrained = Source(min(nodes, key=lambda node: len(node.tokens)), {})
    for row, (given, masks) in enumerate(zip(group["tokens"], group["masks"], strict=True)):
        tokens = list(map(int, given))
        asked = {i: i for i, mask in enumerate(masks) if mask != NOT_SAMPLED}
        node = by_tokens.get(tuple(tokens))
        if node and all(node.masked_tokens[i] != NOT_SAMPLED for i in asked):
            sources[row] = [Source(node, asked)]
        elif not asked:
            sources[row] = [untrained]
        else:
            rows[row] = reader.read(tokens), masks
    if rows:
        replies = [reply for node in nodes for reply in SampledReply.all_in(node, reader)]
        for row, matches in find_replies(rows, replies).items():
            unsampled = _unsampled_text(row, *rows[row], matches, replies, tokenizer)
            own = _by_node(*rows[row], matches) or [untrained]
            sources[row] = [source._replace(unsampled=unsampled) for source in own]
    if not any(source.trained for own in sources.values() for source in own):
        raise ValueError("the group's masks leave no sampled token to train on")
    return [sources[row] for row in sorted(sources)]


def _by_node(text: Text, masks: Sequence[int], matches: list[Match]) -> list[Source]:
    sources: dict[int, Source] = {}
    for match in matches:
        source = sources.setdefault(id(match.reply.node), Source(match.reply.node, {}))
        positions = match.positions(text).items()
        source.trained.update({own: i for own, i in positions if masks[i] != NOT_SAMPLED})
    return list(sources.values())


def _unsampled_text(
    row: int,
    text: Text,
    masks: Sequence[int],
    matches: list[Match],
    replies: Sequence[SampledReply],
    tokenizer: Any,
) -> str | None:
    """Quotes the start of the unmasked text that is in no reply, if there is any."""

    def quoted(char: int) -> str:
        return repr(tokenizer.decode(text.tokens[text.owners[char] :][:QUOTED_TOKENS]))

    def has_reply(start: int) -> bool:
        turn = text.chars[start:].partition(BREAK)[0]
        return any(0 <= match.chars.start - start < len(turn) for match in matches)

    unmasked = (i for i, owner in enumerate(text.owners) if i and masks[owner] != NOT_SAMPLED)
    rest = {i for i in unmasked if text.chars[i] != BREAK}
    rest -= {char for match in matches for char in match.chars}
    # Where the model was asked for a reply, the turn must hold one.
    prompted = {len(reply.prompt) for reply in replies if text.chars.startswith(reply.prompt)}
    altered = {start for start in prompted & rest if not has_reply(start)}
    # A row may mask its replies, or end before one that the environment threw away.
    is_known = matches or any(
        reply.prompt.startswith(text.chars) or (reply.words and reply.words + BREAK in text.chars)
        for reply in replies
    )
    if altered or not is_known:
        shown = f": it asks to train {quoted(min(altered or rest))}" if rest else ""
        raise ValueError(
            f"sequence {row} is not a conversation that the model sampled{shown}. Keep a reply's "
            "words, or take `tokens` and `masked_tokens` from the nodes of "
            "self.server.managed_server()"
        )
    return quoted(min(rest)) if rest else None
