"""Keeps a step's routing beside its groups, for as long as the step may have to be taken again.

Routing is many times the size of the rest of a group, and only the trainer reads it.
"""

import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from environments.data.jsonl import ResultLog
from environments.models.routing import ROUTING, without_routing

Group = Mapping[str, Any]


class StepRouting:
    """A file has a line for each group with routing: its index, and its sequences' pieces."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def has(self, step: int) -> bool:
        return self._log(step).path.exists()

    def take_from(self, groups: Iterable[Group], step: int) -> list[Group]:
        """Stores the groups' routing, and returns copies without it."""
        groups, lines = list(groups), []
        for index, group in enumerate(groups):
            rows = group.get("overrides") or ()
            if any(routing := [row and row.get(ROUTING) for row in rows]):
                lines.append({"group": index, ROUTING: routing})
                groups[index] = {**group, "overrides": [r and without_routing(r) for r in rows]}
        if lines:
            self._log(step).replace(lines)
        return groups

    def put_back(self, groups: list[dict[str, Any]], step: int) -> list[dict[str, Any]]:
        for line in self._log(step):
            for row, pieces in zip(groups[line["group"]]["overrides"], line[ROUTING], strict=True):
                if pieces:
                    row[ROUTING] = pieces
        return groups

    def keep_only(self, steps: range) -> None:
        """Also removes what a killed writer left."""
        for path in self._folder.glob("*routing-*.ndjson*"):
            match = re.fullmatch(r"\.?routing-(\d+)\.ndjson(\.unfinished)?", path.name)
            if match and int(match[1]) not in steps:
                path.unlink()

    def forget_up_to(self, step: int) -> None:
        self.keep_only(range(step + 1, sys.maxsize))

    def _log(self, step: int) -> ResultLog:
        # At a URL, a file at the top that ends in .jsonl is taken for a log, and never deleted.
        return ResultLog(self._folder / f"routing-{step}.ndjson")
