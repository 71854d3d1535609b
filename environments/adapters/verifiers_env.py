"""`env=verifiers:NAME`: verifiers plays each episode against our endpoint, and scores it."""

import importlib
from typing import Any

from environments.adapters.adapter_env import (
    DEFAULT_TASK_COUNT,
    FILE_SETTINGS,
    LOOP_SETTINGS,
    AdaptedTask,
    AdapterEnv,
    output_of,
    require,
)
from environments.agent_loop import AgentResult
from environments.data.rows import Row
from environments.data.text_files import InputError
from environments.endpoint import Endpoint
from environments.tool_context import ToolContext


class VerifiersEnv(AdapterEnv):
    name = "verifiers"
    unused_settings = (*FILE_SETTINGS, *LOOP_SETTINGS)

    async def setup(self) -> None:
        await super().setup()
        require("verifiers")
        if not (found := importlib.import_module("verifiers").__version__).startswith("0.4."):
            raise InputError(f"verifiers is {found}. Put verifiers~=0.4.0 in run.requirements")
        from environments.adapters.verifiers_player import Player
        from environments.adapters.verifiers_seats import load

        config = self.config
        loaded = load(config.target, self.driver_folder, config.args, config.max_agent_turns)
        self._player = Player(*loaded)

    def load_rows(self) -> list[Row]:
        taskset, target = self._player.env.taskset, self.config.target
        if count := self.config.task_count or (not taskset.bounded and DEFAULT_TASK_COUNT):
            taskset = taskset.take(count)
        if not (tasks := list(taskset)):
            raise InputError(f"verifiers:{target} has no tasks")
        self._player.check(tasks)
        # As JSON, which is how verifiers sends tasks to its own workers.
        found = (task.data.model_dump(mode="json") for task in tasks)
        return [Row(f"{target}, task {data['idx']}", {"data": data}) for data in found]

    def name_rows(self, rows: list[Row]) -> dict[str, Row]:
        """A task's `id` and `name` are optional, and need not be unique."""
        for field in ("id", "name"):
            named = {row.values["data"][field]: row for row in rows}
            if None not in named and len(named) == len(rows):
                return named
        return super().name_rows(rows)

    def task_content(self, row: Row, item: AdaptedTask) -> Any:
        return {key: value for key, value in item.data.items() if key not in ("idx", "id", "name")}

    def format_prompt(self, item: AdaptedTask) -> Any:
        """This only describes the task. The harness builds the real prompt."""
        return item.data["prompt"] or item.name

    async def run_agent(
        self, item: AdaptedTask, endpoint: Endpoint, ctx: ToolContext
    ) -> dict[str, Any]:
        data = dict(item.data)
        if ours := self.config.system_prompt:
            data["system_prompt"] = "\n\n".join(filter(None, [ours, data["system_prompt"]]))
        return await self._player.play(data, endpoint)

    async def compute_reward(
        self, item: AdaptedTask, result: AgentResult, ctx: ToolContext
    ) -> dict[str, float]:
        scored = output_of(result)
        result.info |= scored["metrics"]
        return scored["rewards"]
