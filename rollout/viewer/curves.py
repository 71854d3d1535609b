"""A run's metrics as curves of a size that a page can draw."""

import math
from collections.abc import Iterable
from operator import itemgetter

from rollout.viewer.runs import Metrics

MAX_POINTS = 1000

Point = tuple[float, float | None]
"""A step and its value, which is None if it was not finite."""


def curves(metrics: Iterable[Metrics], first: float, last: float) -> dict[str, list[Point]]:
    lines = [line for line in metrics if first <= line["step"] <= last]
    keys = set().union(*lines) - {"step", "time/started"}
    return {key: _thinned(_points(lines, key)) for key in sorted(keys)}


def _points(lines: list[Metrics], key: str) -> list[Point]:
    if key.startswith("episodes/lost_"):  # A step names only the stages that lost something.
        found = [(line["step"], line.get(key, 0)) for line in lines if "episodes/lost" in line]
    else:
        found = [(line["step"], line[key]) for line in lines if key in line]
    return [(step, None if math.isnan(value) else value) for step, value in found]


def _thinned(points: list[Point]) -> list[Point]:
    """Keeps the ends, and the lowest and highest point of each stretch, so that spikes survive."""
    if len(points) <= MAX_POINTS:
        return points
    size = -(-len(points) // (MAX_POINTS // 2 - 1))
    stretches = (points[start : start + size] for start in range(0, len(points), size))
    kept = {
        points[0],
        *(point for stretch in stretches for point in _extremes(stretch)),
        points[-1],
    }
    return sorted(kept, key=itemgetter(0))


def _extremes(stretch: list[Point]) -> list[Point]:
    """Its first gap counts as one, since that is where the trouble began."""
    finite = [point for point in stretch if point[1] is not None]
    gaps = [point for point in stretch if point[1] is None]
    return [pick(finite, key=itemgetter(1)) for pick in (min, max) if finite] + gaps[:1]
