"""One group, ready to show: its prompt, and each episode's transcript, reward and advantage."""

import pkgutil
from typing import Any

from environments import transcript_view as view
from environments.transcripts import Transcript, number, text_of
from rollout.viewer.records import Record, details_of
from rollout.viewer.runs import Run
from rollout.viewer.search import Filter
from rollout.viewer.tokens import token_counts

WHOLE_MESSAGE_CHARS = 2_000_000


def show_group(
    run: Run, records: list[Record], wanted: Filter, whole: bool, import_advantage: bool
) -> dict[str, Any]:
    first, limit = records[0], WHOLE_MESSAGE_CHARS if whole else view.MAX_MESSAGE_CHARS
    episodes = dict(sorted({n: e for r in records for n, e in r.episodes.items()}.items()))
    matches = {n for record in records for n in wanted.matches(record) or ()}
    prompt = view.shared_prompt(list(episodes.values()))
    advantages, note = _advantages(run, first, import_advantage) if run.job == "train" else ({}, "")
    return {
        "id": first.id,
        "env": text_of(first.marks.get("env")),
        "prompt": view.prompt_html(prompt, limit),
        "note": note,
        "lost": [{key: text_of(e.get(key)) for key in ("stage", "cause")} for e in first.lost],
        "episodes": [
            {
                "number": n,
                "reward": episode.reward,
                "advantage": advantages.get(n),
                "matches": n in matches,
                "faults": episode.faults(),
                "seconds": episode.seconds,
                "tokens": token_counts(first.values, episode.rows),
                "rows": episode.rows,
                "details": _details(episode, limit),
                "html": view.transcript_html(episode, len(prompt), limit),
            }
            for n, episode in episodes.items()
        ],
    }


def _details(episode: Transcript, limit: int) -> dict[str, str]:
    return {} if episode.rows else {k: text[:limit] for k, text in details_of(episode).items()}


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
