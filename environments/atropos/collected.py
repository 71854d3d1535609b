"""Holds groups that an environment built itself to the tokens that its model sampled."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from environments.atropos.group_shapes import Group, episode_rows
from environments.models.routing import ROUTING, routing_mark
from environments.outcome import Scored, TokenSequence
from parsers.masks import NOT_SAMPLED, PLACEHOLDER
from parsers.media import ONLY_TEXT


def as_groups(returned: Any) -> list[Group]:
    """Atropos's hooks give a group, a list of them, or None."""
    groups = returned if isinstance(returned, list) else [returned]
    return [dict(group) for group in groups if group and group.get("tokens")]


def made_exact(group: Group, nodes: Sequence[Any], tokenizer: Any) -> Group:
    """Adds each sequence's logprobs, temperature, versions and routing from its node.

    A sequence that was tokenised again from its text gets the sampled ids back.
    """
    if any(image is not None and image != [] for image in group.get("images") or ()):
        raise ValueError(f"the group has images, which the trainer would not see. {ONLY_TEXT}")
    count = len(group["tokens"])
    scores = [float(score) for score in group["scores"]]
    if len(scores) != count or not all(map(math.isfinite, scores)):
        raise ValueError(f"a group of {count} sequences needs as many finite scores, not {scores}")
    # Atropos's own collect_trajectories leaves unused fields as empty lists.
    group = {key: value for key, value in group.items() if value not in (None, [])}
    group["scores"] = scores
    if not nodes:
        return group | {"group_overrides": group.get("group_overrides", {}) | {PLACEHOLDER: True}}

    by_tokens = {tuple(node.tokens): node for node in nodes}
    rows = defaultdict(list)
    for row, override in enumerate(group.get("overrides", [None] * count)):
        tokens = tuple(map(int, group["tokens"][row]))
        if node := by_tokens.get(tokens):
            # The environment may train on fewer tokens than were sampled, but on no others.
            pairs = zip(node.masked_tokens, group["masks"][row], strict=True)
            masks = [sampled if wanted != NOT_SAMPLED else NOT_SAMPLED for sampled, wanted in pairs]
        elif "advantages" in group or "ref_logprobs" in group:
            raise ValueError(f"sequence {row} has values for tokens that were not the sampled ones")
        else:
            node = _node_with_text(tokenizer.decode(tokens), nodes, tokenizer, row)
            masks = node.masked_tokens
        kept = zip(node.logprobs, masks, strict=True)
        rows["tokens"].append(node.tokens)
        rows["masks"].append(masks)
        rows["inference_logprobs"].append([1.0 if mask == NOT_SAMPLED else lp for lp, mask in kept])
        sampling = {key: node.metadata[key] for key in ("temperature", "policy_versions")}
        sampling |= routing_mark(node.metadata.get(ROUTING))
        rows["overrides"].append((override or {}) | sampling)
        rows["messages"].append([{"content": "", **m} for m in node.metadata.get("messages", [])])
    if "messages" in group:
        del rows["messages"]
    temperature = rows["overrides"][0]["temperature"]
    parameters = {**group.get("generation_params", {}), "temperature": temperature}
    return group | rows | {"generation_params": parameters}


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
        reward, messages = group["scores"][rows[0]], conversations[rows[0]]
        turns = max(1, sum(message.get("role") == "assistant" for message in messages))
        own = marks[rows[0]]
        counts = turns, bool(own.get("truncated")), 0, 0
        notes = {
            key: own[key] for key in ("info", "reward_parts") if isinstance(own.get(key), dict)
        }
        return Scored(reward, list(map(sequence, rows)), *counts, messages, **notes)

    return list(map(episode, episode_rows(group)))


def _node_with_text(text: str, nodes: Sequence[Any], tokenizer: Any, row: int) -> Any:
    """Templates and tokenisers differ in white space and end tokens, so those are ignored."""
    special = tokenizer.all_special_tokens

    def bare(text: str) -> str:
        for token in special:
            text = text.replace(token, "")
        return "".join(text.split())

    wanted = bare(text)
    matches = [node for node in nodes if bare(node.full_text) == wanted]
    if not matches:
        raise ValueError(
            f"sequence {row} is not a conversation that the model sampled. Take `tokens` and "
            "`masked_tokens` from the nodes of self.server.managed_server()"
        )
    return matches[0]
