"""The trees that a group's episodes form when they fork, and what each has of its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import takewhile
from statistics import fmean
from typing import Any

from environments.transcripts.reading import Span, Transcript

Episodes = Mapping[int, Transcript]


def trees(episodes: Episodes, advantages: Mapping[int, Sequence[float]]) -> list[dict[str, Any]]:
    """One for each root, or none if the group does not branch. `advantages` are by turn."""
    if not all(episode.branch for episode in episodes.values()):
        return []
    return _nodes(episodes, advantages, depth=0)


def own_spans(episodes: Episodes) -> dict[int, list[Span]]:
    """Each episode's spans, without those of turns that an earlier episode shares with it."""
    own = {}
    by_root: dict[int, list[list[Span]]] = defaultdict(list)
    for n, episode in episodes.items():
        spans, earlier = episode.spans, by_root[episode.branch[0]] if episode.branch else []
        own[n] = spans[max((_shared(spans, other) for other in earlier), default=0) :]
        earlier.append(spans)
    return own


def _nodes(
    episodes: Episodes, advantages: Mapping[int, Sequence[float]], depth: int
) -> list[dict[str, Any]]:
    """A node is a stretch of turns between forks. `episodes` are those that end in it."""
    by_path: dict[tuple[int, ...], dict[int, Transcript]] = defaultdict(dict)
    for n, episode in episodes.items():
        if len(branch := episode.branch) > depth:
            by_path[branch[: depth + 1]][n] = episode
    nodes = []
    for path, members in sorted(by_path.items()):
        episode = next(iter(members.values()))
        bounds = [0, *episode.forked_after, episode.last_turn]
        before, last = bounds[depth : depth + 2]
        rewards = [member.reward for member in members.values() if member.reward is not None]
        by_turn = next((advantages[n] for n in members if n in advantages), [])
        nodes.append(
            {
                "path": path,
                "turns": [before + 1, last],
                "reward": fmean(rewards) if rewards else None,
                "advantages": by_turn[before:last],
                "episodes": [n for n, member in members.items() if member.branch == path],
                "children": _nodes(members, advantages, depth + 1),
            }
        )
    return nodes


def _shared(spans: Sequence[Span], others: Sequence[Span]) -> int:
    return sum(1 for _ in takewhile(lambda two: two[0] == two[1], zip(spans, others, strict=False)))
