"""Accounts for every episode of a training run: admitted = trained + filtered + lost + pending."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from environments.scheduling.groups import RolloutGroup


@dataclass
class Ledger:
    admitted: int = 0
    trained: int = 0
    filtered: int = 0
    """Episodes that were scored, but whose group was dropped or resampled."""
    lost: int = 0

    @classmethod
    def after(cls, metrics: Mapping[str, Any]) -> "Ledger":
        """Restores the ledger from a step's metrics. Pending episodes will be admitted again."""
        admitted, pending, *ended = (
            metrics.get(f"ledger/{key}", 0)
            for key in ("admitted", "pending", "trained", "filtered", "lost")
        )
        return cls(admitted - pending, *ended)

    def settle(self, group: RolloutGroup, trained: bool) -> None:
        self.lost += len(group.lost)
        if trained:
            self.trained += len(group.scored)
        else:
            self.filtered += len(group.scored)

    def metrics(self, pending: int) -> dict[str, float]:
        return {f"ledger/{key}": n for key, n in (asdict(self) | {"pending": pending}).items()}
