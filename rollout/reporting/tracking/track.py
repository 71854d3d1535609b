"""What all trackers have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from rollout.config.schema import TrackingConfig
from rollout.storage.run_folder import RunFolder

Groups = Sequence[Mapping[str, Any]]


class Track(Protocol):
    def __call__(self, metrics: Mapping[str, float], groups: Groups = ()) -> None:
        """Takes a line of metrics.jsonl, and the ScoredDataGroups of its step."""


def run_name(config: TrackingConfig, folder: RunFolder) -> str:
    return config.name or folder.location.rpartition("/")[2]
