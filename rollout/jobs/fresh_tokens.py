"""Stops a run whose engines and trainer disagree on tokens that the same weights sampled."""

from actors.plan import Plan
from actors.trainer.gap_causes import likely_cause
from rollout.errors import RunError
from rollout.reporting.metrics import Metrics

ENOUGH_TOKENS = 64
"""The mean of fewer may be far off by chance, so they are judged together with later ones."""


class FreshTokenCheck:
    """Stale tokens are left out, since their logprobs are meant to differ."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._has_agreed = plan, False
        self._tokens = self._gaps = 0.0

    def observe(self, metrics: Metrics) -> None:
        if metrics.get("staleness/max") == 0:
            self._judge(metrics["logprob/mismatch_mean"])
        elif tokens := metrics.get("logprob/fresh_tokens"):
            self._tokens += tokens
            self._gaps += tokens * metrics["logprob/fresh_mismatch_mean"]
            if self._tokens >= ENOUGH_TOKENS:
                self._judge(self._gaps / self._tokens)

    def _judge(self, gap: float) -> None:
        limit = self._plan.train.max_logprob_gap
        if not gap <= limit:
            raise RunError(
                "the engines and the trainer disagree: their logprobs for the same tokens and "
                f"weights differ by {gap:.3g} on average (train.max_logprob_gap={limit}). "
                f"{likely_cause(self._plan, self._has_agreed)}"
            )
        self._has_agreed, self._tokens, self._gaps = True, 0.0, 0.0
