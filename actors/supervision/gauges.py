"""Exports a run's metrics to Ray, from which Prometheus scrapes them as `ray_rollout_NAME`."""

import math
import re
from collections.abc import Mapping

from ray.util.metrics import Gauge

MAX_GAUGES = 200
"""An environment may report any number of names."""


class Gauges:
    def __init__(self, run_id: str) -> None:
        self._tags = {"run": run_id}
        self._gauges: dict[str, Gauge] = {}

    def set(self, figures: Mapping[str, float]) -> None:
        for key, value in figures.items():
            name = "rollout_" + re.sub(r"[^A-Za-z0-9]+", "_", key)
            if name not in self._gauges and len(self._gauges) < MAX_GAUGES:
                self._gauges[name] = Gauge(name, key, tag_keys=tuple(self._tags))
            if name in self._gauges and math.isfinite(value):
                self._gauges[name].set(value, self._tags)
