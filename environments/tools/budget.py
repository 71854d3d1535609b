"""Keeps one turn's results within its budget by moving the largest to files in the sandbox."""

import json
import os

from environments.episode.workspace import ResultBudget, ToolOutcome, ToolRequest
from environments.tools.episode import Episode, ToolFailure

# Moving a result that is barely larger than its preview would make it longer.
_NOTICE_SIZE = 200


class TurnResults:
    """Applies the budget as results arrive, so that a turn of many calls holds little memory."""

    def __init__(self, episode: Episode, budget: ResultBudget) -> None:
        self.outcomes: list[ToolOutcome] = []
        self._episode = episode
        self._budget = budget
        self._total = 0
        self._movable: dict[int, int] = {}  # Sizes by position in `outcomes`.

    async def add(self, request: ToolRequest, outcome: ToolOutcome) -> None:
        position, size = len(self.outcomes), len(outcome.result)
        self.outcomes.append(outcome)
        if request.trusted:
            return
        self._total += size
        limit = (self._budget.tool_overrides or {}).get(
            request.name, self._budget.default_result_size
        )
        # read_file is how a moved result is read back, so its own size never moves it.
        if size > limit and request.name != "read_file":
            await self._move(position)
        elif size > self._budget.preview_size + _NOTICE_SIZE:
            self._movable[position] = size
        while self._total > self._budget.turn_budget and self._movable:
            await self._move(max(self._movable, key=self._movable.__getitem__))

    async def _move(self, position: int) -> None:
        outcome = self.outcomes[position]
        notice = {
            "preview": outcome.result[: self._budget.preview_size],
            "total_chars": len(outcome.result),
            **await self._save(outcome.result),
        }
        if outcome.error:
            notice["error"] = outcome.error[:_NOTICE_SIZE]
        text = json.dumps(notice, ensure_ascii=False)
        self.outcomes[position] = ToolOutcome(text, outcome.error)
        self._total += len(text) - len(outcome.result)
        self._movable.pop(position, None)

    async def _save(self, result: str) -> dict[str, object]:
        try:
            made = await self._episode.script("mktemp -t tool-result.XXXXXX")
            if made.exit_code == 0:
                path = os.fsdecode(made.stdout).removesuffix("\n")
                await self._episode.sandbox.write_file(path, result.encode())
                return {"saved_to": path, "hint": "Too large to show. The file has all of it."}
        except (OSError, ToolFailure):
            pass  # The policy may have filled the disk. It still gets its preview.
        return {"hint": "Too large to show, and it could not be saved to a file."}
