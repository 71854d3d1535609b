"""Holds groups that an environment built itself to the tokens that its model sampled."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from environments.atropos.group_shapes import ROW_FIELDS, Group, episode_rows, fault_in
from environments.atropos.sources import Source, sources_of
from environments.models.routing import ROUTING, routing_mark
from environments.outcome import Scored, TokenSequence
from parsers.masks import NOT_SAMPLED, PLACEHOLDER
from parsers.media import ONLY_TEXT

UNSAMPLED = "unsampled_text"
"""In `overrides`, quotes unmasked text that the model did not sample, and that is not trained."""
_OF_OWN_IDS = ("ref_logprobs", "distill_token_ids", "distill_logprobs")
"""Values that mean nothing for another tokenisation of the same text."""


def as_groups(returned: Any) -> list[Group]:
    """Atropos's hooks give a group, a list of them, or None."""
    groups = returned if isinstance(returned, list) else [returned]
    for group in filter(None, groups):
        if not isinstance(group, Mapping):
            kind = type(group).__name__
            raise ValueError(f"the environment gave a {kind} in place of a ScoredDataGroup")
    return [dict(group) for group in groups if group and group.get("tokens")]


def made_exact(group: Group, nodes: Sequence[Any], tokenizer: Any) -> Group:
    """Gives each reply that the masks ask for its sampled ids, logprobs, versions and routing.

    A row whose replies were sampled apart becomes one episode, with a sequence for each.
    """
    if any(image is not None and image != [] for image in group.get("images") or ()):
        raise ValueError(f"the group has images, which the trainer would not see. {ONLY_TEXT}")
    count = len(group["tokens"])
    try:
        scores = [float(score) for score in group["scores"]]
    except TypeError:
        scores = []
    if len(scores) != count or not all(map(math.isfinite, scores)):
        given = f"{group['scores']!s:.200}"
        raise ValueError(f"a group of {count} sequences needs as many finite scores, not {given}")
    # Atropos's own collect_trajectories leaves unused fields as empty lists.
    group = {key: value for key, value in group.items() if value not in (None, [])}
    group["scores"] = scores
    if not nodes:
        return group | {"group_overrides": group.get("group_overrides", {}) | {PLACEHOLDER: True}}
    if "advantages" in group:
        group["advantages"] = list(map(_per_token, group["advantages"], group["tokens"]))
    if fault := fault_in(group):
        raise ValueError(f"the group cannot be read: {fault}")

    sources = sources_of(group, nodes, tokenizer)
    is_split = any(len(own) > 1 for own in sources)
    rows = [
        _exact_row(group, row, source, is_split)
        for row, own in enumerate(sources)
        for source in own
    ]
    temperature = rows[0]["overrides"]["temperature"]
    parameters = {**group.get("generation_params", {}), "temperature": temperature}
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return group | columns | {"generation_params": parameters}


def left_out_of(group: Group) -> dict[str, str]:
    """Describes what an exact group asks for that training leaves out, by kind."""
    found = {}
    for marks in filter(None, group.get("overrides", ())):
        if text := marks.get(UNSAMPLED):
            found[UNSAMPLED] = (
                f"leaves text unmasked that the model did not sample, such as {text}. "
                "Only its sampled replies are trained."
            )
    return found


def _per_token(advantages: Any, tokens: Sequence[int]) -> list[float]:
    """Some environments give one advantage for a whole sequence."""
    values = np.asarray(advantages, dtype=float).ravel().tolist()
    return values * len(tokens) if len(values) == 1 else values


def _exact_row(group: Group, row: int, source: Source, is_split: bool) -> dict[str, Any]:
    node, trained, unsampled = source
    own = {name: group[name][row] for name in ROW_FIELDS if name in group}
    if list(own["tokens"]) != node.tokens and (names := [n for n in _OF_OWN_IDS if n in own]):
        raise ValueError(f"sequence {row} has {names[0]} for tokens that were not the sampled ones")
    positions = range(len(node.tokens))
    marks = ({"episode": row} if is_split else {}) | (own.get("overrides") or {})
    marks |= {key: node.metadata[key] for key in ("temperature", "policy_versions")}
    marks |= {UNSAMPLED: unsampled} if unsampled else {}
    own.setdefault("messages", [{"content": "", **m} for m in node.metadata.get("messages", [])])
    if given := own.get("advantages"):
        own["advantages"] = [given[trained[i]] if i in trained else 0.0 for i in positions]
    return own | {
        "tokens": node.tokens,
        "masks": [node.tokens[i] if i in trained else NOT_SAMPLED for i in positions],
        "inference_logprobs": [node.logprobs[i] if i in trained else 1.0 for i in positions],
        "overrides": marks | routing_mark(node.metadata.get(ROUTING)),
    }


def episodes_of(group: Group) -> list[Scored]:
    """Rebuilds the episodes of a ScoredDataGroup, as far as it describes them."""
    count = len(group["tokens"])
    logprobs = group.get("inference_logprobs") or [[]] * count
    conversations = group.get("messages") or [[]] * count
    marks = [override or {} for override in group.get("overrides") or [None] * count]

    def sequence(row: int) -> TokenSequence:
        arrays = group["tokens"][row], group["masks"][row], logprobs[row]
        sampling = marks[row].get("temperature", 1.0), marks[row].get("policy_versions", [])
        routing = marks[row].get(ROUTING, [])
        return TokenSequence(*arrays, conversations[row], *sampling, routing=routing)

    def episode(rows: list[int]) -> Scored:
        reward = group["scores"][rows[0]]
        messages = max((conversations[row] for row in rows), key=len)
        turns = max(1, sum(message.get("role") == "assistant" for message in messages))
        own = marks[rows[0]]
        counts = turns, bool(own.get("truncated")), 0, 0
        notes = {
            key: own[key] for key in ("info", "reward_parts") if isinstance(own.get(key), dict)
        }
        return Scored(reward, list(map(sequence, rows)), *counts, messages, **notes)

    return list(map(episode, episode_rows(group)))
