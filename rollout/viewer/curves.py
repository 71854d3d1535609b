"""A run's metrics as curves of a size that a page can draw."""

from collections.abc import Iterable
from operator import itemgetter

from rollout.viewer.runs import Metrics

MAX_POINTS = 1000

Point = tuple[float, float]


def curves(metrics: Iterable[Metrics], first: float, last: float) -> dict[str, list[Point]]:
    lines = [line for line in metrics if first <= line["step"] <= last]
    keys = set().union(*lines) - {"step", "time/started"}
    return {key: _thinned(_points(lines, key)) for key in sorted(keys)}


def _points(lines: list[Metrics], key: str) -> list[Point]:
    if key.startswith("episodes/lost_"):  # A step names only the stages that lost something.
        return [(line["step"], line.get(key, 0)) for line in lines if "episodes/lost" in line]
    return [(line["step"], line[key]) for line in lines if key in line]


def _thinned(points: list[Point]) -> list[Point]:
    """Keeps the ends, and the lowest and highest point of each stretch, so that spikes survive."""
    if len(points) <= MAX_POINTS:
        return points
    size = -(-len(points) // (MAX_POINTS // 2 - 1))
    stretches = (points[start : start + size] for start in range(0, len(points), size))
    extremes = (pick(stretch, key=itemgetter(1)) for stretch in stretches for pick in (min, max))
    return sorted({points[0], *extremes, points[-1]})
