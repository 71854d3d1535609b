"""Adds nodes for the role that is the bottleneck, and releases nodes that stay idle."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from statistics import fmean

from actors.cluster.layout import Layout

log = logging.getLogger(__name__)

OVERLOADED = 0.9
UNDERUSED = 0.5
SHRINK_PATIENCE = 4
"""This many idle windows pass before a node is released, since getting it back is slow."""


class Scaler:
    """A load is demand over capacity. Only a layout with a maximum is scaled."""

    def __init__(self, layouts: Sequence[Layout], window_seconds: float) -> None:
        """Engines come first: episodes that queue for them fill the sandboxes too."""
        self._layouts, self._window_seconds = layouts, window_seconds
        self._window_began: float | None = None
        self._samples: list[Mapping[str, float]] = []
        self._past = {layout: deque[float](maxlen=SHRINK_PATIENCE) for layout in layouts}

    def observe(self, loads: Mapping[str, float], now: float) -> None:
        """Records one sample of `loads`, which is keyed by each layout's lead role."""
        self._window_began = now if self._window_began is None else self._window_began
        self._samples.append(loads)
        if now - self._window_began < self._window_seconds:
            return
        means = {lay: fmean(s.get(lay.lead, 0) for s in self._samples) for lay in self._layouts}
        self._window_began, self._samples = now, []
        bottleneck = next((layout for layout, load in means.items() if load > OVERLOADED), None)
        for layout, load in means.items():
            if layout.max_size:
                self._grow_if(layout, layout is bottleneck and layout.size < layout.max_size, load)
                self._shrink_if_idle(layout, load)

    def _grow_if(self, layout: Layout, needed: bool, load: float) -> None:
        if needed and not layout.wants_more:
            log.info(f"The {layout.lead}s are the bottleneck (load {load:.1f}). Asking for a node.")
        layout.wants_more = needed

    def _shrink_if_idle(self, layout: Layout, load: float) -> None:
        past, rest = self._past[layout], layout.size_without_newest()
        past.append(load * layout.size)
        idle = len(past) == SHRINK_PATIENCE and max(past) < UNDERUSED * rest
        if idle and rest >= layout.min_size:
            log.info(f"The {layout.lead}s are underused. Releasing a node.")
            layout.release_newest()
            past.clear()
