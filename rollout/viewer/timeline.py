"""Where a run's time goes: over all its steps, and episode by episode in a few of them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

from environments.transcripts.reading import number
from rollout.reporting.bottleneck import PHASES, RECENT_LINES, bottleneck, mean_waits
from rollout.viewer.branches import own_spans
from rollout.viewer.records import read_record, walk
from rollout.viewer.runs import Metrics, Run
from rollout.viewer.status import recorded_machine

MAX_BARS = 200
MAX_EPISODES = 2000
STEPS_IN_DETAIL = 3


def timeline(run: Run, step: float) -> dict[str, Any]:
    """The detail ends at `step`. Only a training run has steps to choose from."""
    metrics = [{k: v for k, v in line.items() if not math.isnan(v)} for line in run.metrics()]
    steps = [line for line in metrics if "time/train" in line]
    shown = [line for line in steps if line["step"] <= step][-STEPS_IN_DETAIL:] or steps[:1]
    if run.job == "train":
        found, phases = _around(run, shown, steps)
    else:
        found, phases = _episodes(run, run.record_files()), []
    episodes = list(islice(found, MAX_EPISODES + 1))
    size = max(1, -(-len(steps) // MAX_BARS))
    if run.job == "evaluate" and not metrics:
        # An evaluation writes its metrics only at its end.
        # How many episodes it has is unknown until then.
        metrics = [{"eval/episodes": math.inf, **mean_waits(e["spans"] for e in episodes)}]
    return {
        "bottleneck": bottleneck(metrics, run.config(), recorded_machine(run.path)),
        "recent": _means((steps[1:] or metrics)[-RECENT_LINES:]),
        "bars": [_bar(steps[start : start + size]) for start in range(0, len(steps), size)],
        "steps": [line["step"] for line in shown],
        "phases": phases,
        "episodes": sorted(episodes[:MAX_EPISODES], key=lambda episode: episode["started"]),
        "more": len(episodes) > MAX_EPISODES,
    }


def _around(
    run: Run, shown: Sequence[Metrics], steps: Sequence[Metrics]
) -> tuple[Iterable[dict[str, Any]], list[dict[str, Any]]]:
    """Stale episodes run during earlier steps, whose phases then belong in the picture.

    So do the episodes of later steps that were in flight.
    """
    if not (own := [phase for line in shown for phase in _phases(line)]):
        return [], []
    ahead = number(run.config().get("train", {}).get("max_staleness")) or 0
    first, last, end = shown[0]["step"], shown[-1]["step"], own[-1]["start"] + own[-1]["seconds"]
    files = {n: path for n, path in run.record_files().items() if first <= n <= last + ahead}
    earlier = [line for line in steps if first - ahead <= line["step"] < first]
    episodes = (e for e in _episodes(run, files) if e["place"].file <= last or e["started"] < end)
    return episodes, [phase for line in earlier for phase in _phases(line)] + own


def _means(lines: Sequence[Metrics]) -> Metrics:
    """A wait is that of an episode. The others are shares of time, so long steps weigh more."""

    def mean(key: str) -> float:
        own = [line for line in lines if key in line]
        seconds = [sum(line.get(f"time/{phase}", 0) for phase in PHASES) for line in own]
        by_time = all(seconds) and not key.startswith("wait/")
        return fmean([line[key] for line in own], seconds if by_time else None)

    keys = set().union(*lines)
    return {key: mean(key) for key in keys if key.startswith(("busy/", "wait/", "load/"))}


def _bar(lines: Sequence[Metrics]) -> dict[str, Any]:
    seconds = {p: fmean(line.get(f"time/{p}", 0) for line in lines) for p in PHASES}
    return {"first": lines[0]["step"], "last": lines[-1]["step"], "seconds": seconds}


def _phases(line: Metrics) -> Iterable[dict[str, Any]]:
    if (start := line.get("time/started")) is None:
        return
    for phase in PHASES:
        if seconds := line.get(f"time/{phase}"):
            yield {"step": line["step"], "phase": phase, "start": start, "seconds": seconds}
            start += seconds


def _episodes(run: Run, files: dict[int, Path]) -> Iterator[dict[str, Any]]:
    # Bounded in lines too, as those of an older run hold no times.
    for place, line, _ in islice(walk(files, None, newest_first=True), MAX_EPISODES + 1):
        if b'"spans"' in line and (record := read_record(run, place, line, skip_tokens=True)):
            for n, spans in own_spans(record.episodes).items():
                episode = record.episodes[n]
                started, seconds = number(episode.marks.get("started")), episode.seconds
                if started is not None and seconds is not None and spans:
                    # Shared turns ran once, so a later branch is drawn from its fork.
                    fork = spans[0].start if len(spans) < len(episode.spans) else 0
                    yield {
                        "id": record.id,
                        "place": place,
                        "number": n,
                        "reward": episode.reward,
                        "from_fork": bool(fork),
                        "started": started + fork,
                        "ended": started + seconds,
                        "spans": [span._replace(start=span.start - fork) for span in spans],
                    }
