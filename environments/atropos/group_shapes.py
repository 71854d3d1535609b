"""Gives a group the fixed number of sequences that a run-api needs, with the same baseline.

A run-api never batches a group of another size, yet counts it in the queue, which then stalls.
Filler rows hold no sampled token, so only their scores matter.
"""

from statistics import fmean
from typing import Any

from parsers.masks import NOT_SAMPLED

Group = dict[str, Any]

PADDING = "padding"
"""In `overrides`, marks a row that takes the place of a lost episode."""
_PER_TOKEN = {
    "masks": NOT_SAMPLED,
    "inference_logprobs": 1.0,
    "ref_logprobs": 1.0,
    "advantages": 0.0,
}
_PER_ROW = ("tokens", "scores", "messages", "overrides", "distill_token_ids", "distill_logprobs")
ROW_FIELDS = (*_PER_ROW, *_PER_TOKEN)


def fault_in(group: Group) -> str | None:
    """Returns what is wrong with a group, or None. A run-api checks none of this."""
    for name in ("tokens", "masks", "scores"):
        if not group.get(name):
            return f"it has no {name}"
    lengths = list(map(len, group["tokens"]))
    for name in ROW_FIELDS:
        if not (rows := group.get(name)):
            continue
        if len(rows) != len(lengths):
            return f"it has {len(rows)} {name} for {len(lengths)} sequences"
        if name in _PER_TOKEN and list(map(len, rows)) != lengths:
            return f"its {name} are not as long as its tokens"
    return None


def episode_rows(group: Group) -> list[list[int]]:
    """The rows of each episode. Unless `overrides` says otherwise, each row is one."""
    episodes: dict[Any, list[int]] = {}
    for row, overrides in enumerate(group.get("overrides") or [None] * len(group["tokens"])):
        episodes.setdefault((overrides or {}).get("episode", ("row", row)), []).append(row)
    return list(episodes.values())


def fitted(group: Group, size: int) -> list[Group]:
    """Part k holds each episode's k-th sequence, or a filler with that episode's score.

    Lost episodes are made up for by fillers at the mean score.
    """
    episodes = episode_rows(group)
    if len(episodes) == len(group["tokens"]) == size:
        return [group]
    mean = fmean(group["scores"][rows[0]] for rows in episodes)
    padding = [_filler(group, 0, scores=mean, overrides={PADDING: True})] * (size - len(episodes))
    parts = []
    for k in range(max(map(len, episodes))):
        rows = [_row(group, e[k]) if k < len(e) else _filler(group, e[0]) for e in episodes]
        columns = {name: [row[name] for row in rows + padding] for name in rows[0]}
        marks = dict(group.get("group_overrides") or {})
        if k and "group_id" in marks:
            marks["group_id"] = f"{marks['group_id']}/{k + 1}"
        parts.append({**group, **columns, "group_overrides": marks})
    return parts


def without_padding(group: Group) -> Group:
    marks = group.get("overrides") or ()
    padding = {row for row, overrides in enumerate(marks) if overrides.get(PADDING)}
    columns = {
        name: [value for row, value in enumerate(group[name]) if row not in padding]
        for name in ROW_FIELDS
        if group.get(name)
    }
    return group | columns


def _row(group: Group, index: int) -> dict[str, Any]:
    row = {name: group[name][index] for name in ROW_FIELDS if group.get(name)}
    return row | {"overrides": row.get("overrides") or {}}


def _filler(group: Group, like: int, **changes: Any) -> dict[str, Any]:
    """Returns a padding row. It has two tokens, since trainers shift by one."""
    row = _row(group, like) | changes
    for name in ("tokens", "distill_token_ids", "distill_logprobs"):
        if name in row:
            row[name] = row[name][:2]
    row |= {name: [fill] * len(row["tokens"]) for name, fill in _PER_TOKEN.items() if name in row}
    if "messages" in row:
        row["messages"] = []
    row["overrides"] = row["overrides"] | {"set_advantage_to_zero": True, "policy_versions": []}
    return row
