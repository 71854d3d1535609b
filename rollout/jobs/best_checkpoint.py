"""Tracks which evaluated step of a run is the best."""

from collections.abc import Iterable, Mapping

from rollout.errors import RunError

BEST_STEP = "eval/best_step"


class BestStep:
    """Mean reward breaks a tie, and after that the earlier step wins."""

    def __init__(
        self, metric: str, history: Iterable[Mapping[str, float]], lower_is_better: bool = False
    ) -> None:
        self._metric, self._sign = metric, -1 if lower_is_better else 1
        self.step: int | None = None
        self._score: tuple[float, float] | None = None
        for metrics in history:
            # An evaluation from before `keep_best` was set has no checkpoint to keep.
            if metrics.get(BEST_STEP) == metrics["step"] and metrics.get(metric) is not None:
                self.step, self._score = int(metrics["step"]), self._score_of(metrics)

    def observe(self, step: int, metrics: Mapping[str, float]) -> dict[str, float]:
        if self._metric not in metrics:
            raise RunError(
                f"eval.keep_best needs the metric {self._metric}, and evaluation gave "
                f"{', '.join(metrics) or 'none'}. Set eval.best_metric, or give it tasks"
            )
        if self._score is None or self._score_of(metrics) > self._score:
            self.step, self._score = step, self._score_of(metrics)
        return {BEST_STEP: self.step or 0}

    def _score_of(self, metrics: Mapping[str, float]) -> tuple[float, float]:
        return self._sign * metrics[self._metric], metrics.get("eval/reward_mean") or 0
