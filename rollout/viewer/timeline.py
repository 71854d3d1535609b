"""Where a run's time goes: over all its steps, and episode by episode in a few of them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

from environments.transcripts import number
from rollout.bottleneck import PHASES, RECENT_LINES, bottleneck, mean_waits
from rollout.viewer.records import read_record, walk
from rollout.viewer.runs import Metrics, Run

MAX_BARS = 200
MAX_EPISODES = 2000
STEPS_IN_DETAIL = 3


def timeline(run: Run, step: float) -> dict[str, Any]:
    """The detail ends at `step`. Only a training run has steps to choose from."""
    metrics = run.metrics()
    steps = [line for line in metrics if "time/train" in line]
    shown = [line for line in steps if line["step"] <= step][-STEPS_IN_DETAIL:] or steps[:1]
    files = run.record_files()
    if run.job == "train":
        files = {n: files[n] for line in shown if (n := int(line["step"])) in files}
    size = max(1, -(-len(steps) // MAX_BARS))
    episodes = list(islice(_episodes(run, files), MAX_EPISODES + 1))
    if run.job == "evaluate" and not metrics:
        # An evaluation writes its metrics only at its end.
        metrics = [{"eval/episodes": len(episodes), **mean_waits(e["spans"] for e in episodes)}]
    return {
        "bottleneck": bottleneck(metrics, run.config()),
        "recent": _means((steps[1:] or metrics)[-RECENT_LINES:], ("busy/", "wait/", "load/")),
        "bars": [_bar(steps[start : start + size]) for start in range(0, len(steps), size)],
        "steps": [line["step"] for line in shown],
        "phases": [phase for line in shown for phase in _phases(line)],
        "episodes": sorted(episodes[:MAX_EPISODES], key=lambda episode: episode["started"]),
        "more": len(episodes) > MAX_EPISODES,
    }


def _means(lines: Sequence[Metrics], prefixes: tuple[str, ...]) -> Metrics:
    keys = {key for line in lines for key in line if key.startswith(prefixes)}
    return {key: fmean(line[key] for line in lines if key in line) for key in keys}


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
            for n, episode in record.episodes.items():
                started, seconds = number(episode.marks.get("started")), episode.seconds
                if started is not None and seconds is not None:
                    yield {
                        "id": record.id,
                        "place": place,
                        "number": n,
                        "reward": episode.reward,
                        "started": started,
                        "ended": started + seconds,
                        "spans": episode.spans,
                    }
