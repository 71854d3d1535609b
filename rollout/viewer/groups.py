"""One group, ready to show: its prompt, and each episode's transcript, reward and advantage."""

import pkgutil
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from environments.transcripts import html as view
from environments.transcripts.reading import Transcript, number, text_of
from rollout.viewer.branches import trees
from rollout.viewer.records import Record, details_of
from rollout.viewer.runs import Run
from rollout.viewer.search import Filter
from rollout.viewer.tokens import token_counts

WHOLE_MESSAGE_CHARS = 2_000_000


class _Credit(NamedTuple):
    """A group's advantages by episode number. An episode has one of the two kinds."""

    by_episode: dict[int, float | None]
    by_turn: dict[int, list[float]]
    note: str = ""
    """Why there are none."""


def show_group(
    run: Run, records: list[Record], wanted: Filter, whole: bool, import_advantage: bool
) -> dict[str, Any]:
    first, limit = records[0], message_limit(whole or wanted.is_cut_from(records))
    episodes = dict(sorted({n: e for r in records for n, e in r.episodes.items()}.items()))
    matches = {n for record in records for n in wanted.matches(record) or ()}
    prompt = view.shared_prompt(list(episodes.values()))
    credit = _credit(run, first, import_advantage) if run.job == "train" else _Credit({}, {})
    return {
        "id": first.id,
        "env": text_of(first.marks.get("env")),
        "prompt": view.prompt_html(prompt, limit),
        "note": credit.note,
        "trees": trees(episodes, credit.by_turn),
        "lost": [
            {key: text_of(entry.get(key))[:limit] for key in ("stage", "cause", "item")}
            for entry in first.lost
        ],
        "episodes": [
            show_episode(n, episode, len(prompt), limit, advantages=credit.by_turn.get(n, ()))
            | {
                "advantage": credit.by_episode.get(n),
                "turn_advantages": credit.by_turn.get(n),
                "matches": n in matches,
                "tokens": token_counts(first.values, episode.rows),
                "rows": episode.rows,
            }
            for n, episode in episodes.items()
        ],
    }


def message_limit(whole: bool) -> int:
    return WHOLE_MESSAGE_CHARS if whole else view.MAX_MESSAGE_CHARS


def show_episode(
    n: int,
    episode: Transcript,
    skip: int,
    limit: int,
    hidden: Collection[str] = (),
    advantages: Sequence[float] = (),
) -> dict[str, Any]:
    """`skip` counts the messages of the shared prompt. `hidden` names fields of a sample."""
    return {
        "number": n,
        "reward": episode.reward,
        "passed": passed if isinstance(passed := episode.marks.get("passed"), bool) else None,
        "parts": view.reward_parts_html(episode),
        "faults": episode.faults(),
        "seconds": episode.seconds,
        "details": {k: text[:limit] for k, text in _details(episode).items() if k not in hidden},
        "html": view.transcript_html(episode, skip, limit, advantages),
    }


def _details(episode: Transcript) -> dict[str, str]:
    """A sample's fields, without those that are shown as its reward's parts and its info."""
    details, info = {} if episode.rows else details_of(episode), episode.info
    shown = {name for name in ("reward_parts", "info") if isinstance(episode.marks.get(name), dict)}
    return {
        key: text for key, text in details.items() if key not in shown and info.get(key) != text
    }


def _credit(run: Run, group: Record, may_import: bool) -> _Credit:
    """By the trainer's own code: each turn's, or each episode's mean over its sampled tokens."""
    # Imported late, so that the first page need not wait for numpy and pydantic.
    from train.config import AlgorithmConfig
    from train.credit import turn_advantages
    from train.samples import read_samples

    settings = run.config().get("algorithm", {})
    name = str(settings.get("advantage"))
    if ":" in name and not may_import:
        note = f"Advantages come from {name}. To run that code, add --import-advantage."
        return _Credit({}, {}, note)
    try:
        known = {key: settings[key] for key in settings.keys() & AlgorithmConfig.model_fields}
        own = pkgutil.resolve_name(name) if ":" in name else None
        algorithm = AlgorithmConfig(**known)
        samples = read_samples(group.values, algorithm, own)
        # An environment's own advantages come before those of turns.
        turns = None if group.values.get("advantages") else turn_advantages(group.values, algorithm)
    except Exception as error:  # A user's function may raise anything.
        return _Credit({}, {}, f"Advantages cannot be worked out: {type(error).__name__}: {error}")
    credit = _Credit({}, {})
    for n, episode in group.episodes.items():
        if turns and not episode.marks.get("set_advantage_to_zero"):
            credit.by_turn[n] = turns[episode.marks.get("episode", ("row", episode.rows[0]))]
        else:
            values = [value for row in episode.rows for value in samples[row].advantages.tolist()]
            credit.by_episode[n] = number(sum(values) / len(values)) if values else None
    return credit
