"""One group, ready to show: its prompt, and each episode's transcript, reward and advantage."""

import pkgutil
from collections.abc import Collection
from typing import Any

from environments.transcripts import html as view
from environments.transcripts.reading import Transcript, number, text_of
from rollout.viewer.records import Record, details_of
from rollout.viewer.runs import Run
from rollout.viewer.search import Filter
from rollout.viewer.tokens import token_counts

WHOLE_MESSAGE_CHARS = 2_000_000


def show_group(
    run: Run, records: list[Record], wanted: Filter, whole: bool, import_advantage: bool
) -> dict[str, Any]:
    first, limit = records[0], message_limit(whole or wanted.is_cut_from(records))
    episodes = dict(sorted({n: e for r in records for n, e in r.episodes.items()}.items()))
    matches = {n for record in records for n in wanted.matches(record) or ()}
    prompt = view.shared_prompt(list(episodes.values()))
    advantages, note = _advantages(run, first, import_advantage) if run.job == "train" else ({}, "")
    return {
        "id": first.id,
        "env": text_of(first.marks.get("env")),
        "prompt": view.prompt_html(prompt, limit),
        "note": note,
        "lost": [
            {key: text_of(entry.get(key))[:limit] for key in ("stage", "cause", "item")}
            for entry in first.lost
        ],
        "episodes": [
            show_episode(n, episode, len(prompt), limit)
            | {
                "advantage": advantages.get(n),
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
    n: int, episode: Transcript, skip: int, limit: int, hidden: Collection[str] = ()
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
        "html": view.transcript_html(episode, skip, limit),
    }


def _details(episode: Transcript) -> dict[str, str]:
    """A sample's fields, without those that are shown as its reward's parts and its info."""
    details, info = {} if episode.rows else details_of(episode), episode.info
    shown = {name for name in ("reward_parts", "info") if isinstance(episode.marks.get(name), dict)}
    return {
        key: text for key, text in details.items() if key not in shown and info.get(key) != text
    }


def _advantages(run: Run, group: Record, may_import: bool) -> tuple[dict[int, float | None], str]:
    """By the trainer's own code: each episode's mean over its sampled tokens, or else why not."""
    # Imported late, so that the first page need not wait for numpy and pydantic.
    from train.config import AlgorithmConfig
    from train.samples import read_samples

    settings = run.config().get("algorithm", {})
    name = str(settings.get("advantage"))
    if ":" in name and not may_import:
        return {}, f"Advantages come from {name}. To run that code, add --import-advantage."
    try:
        known = {key: settings[key] for key in settings.keys() & AlgorithmConfig.model_fields}
        own = pkgutil.resolve_name(name) if ":" in name else None
        samples = read_samples(group.values, AlgorithmConfig(**known), own)
    except Exception as error:  # A user's function may raise anything.
        return {}, f"Advantages cannot be worked out: {type(error).__name__}: {error}"
    means = {}
    for n, episode in group.episodes.items():
        values = [value for row in episode.rows for value in samples[row].advantages.tolist()]
        means[n] = number(sum(values) / len(values)) if values else None
    return means, ""
