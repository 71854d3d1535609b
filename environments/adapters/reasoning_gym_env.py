"""`env=reasoning_gym:NAME`: generated puzzles of one turn, scored by their own generator."""

from typing import Any

from environments.adapters.adapter_env import (
    DEFAULT_TASK_COUNT,
    FILE_SETTINGS,
    AdaptedTask,
    AdapterEnv,
    last_words,
    require,
)
from environments.agent_loop import AgentResult
from environments.data.rows import Row
from environments.data.text_files import InputError
from environments.messages import Message
from environments.tool_context import ToolContext


class ReasoningGymEnv(AdapterEnv):
    name = "reasoning_gym"
    unused_settings = FILE_SETTINGS
    splits_repeats_by_name = False

    async def setup(self) -> None:
        await super().setup()
        require("reasoning_gym")
        config = self.config
        if "size" in config.args:
            raise InputError("env.args.size: set env.task_count instead")
        # Without a seed, a resumed run would get other puzzles.
        size = config.task_count or DEFAULT_TASK_COUNT
        self._dataset = _dataset(config.target, {"seed": 0, "size": size} | config.args)

    def load_rows(self) -> list[Row]:
        return [
            Row(f"{self.config.target}, puzzle {number}", _cells(entry))
            for number, entry in enumerate(self._dataset, 1)
        ]

    def task_content(self, row: Row, item: AdaptedTask) -> str:
        return item.data["question"]

    def format_prompt(self, item: AdaptedTask) -> str | list[Message]:
        from reasoning_gym.utils import SYSTEM_PROMPTS

        if self.config.system_prompt is not None:
            return item.data["question"]
        return [
            {"role": "system", "content": SYSTEM_PROMPTS["default"]},
            {"role": "user", "content": item.data["question"]},
        ]

    async def compute_reward(self, item: AdaptedTask, result: AgentResult, ctx: ToolContext) -> Any:
        from reasoning_gym.utils import extract_answer

        answer = result.info["answer"] = extract_answer(last_words(result.messages))
        try:
            return self._dataset.score_answer(answer, item.data)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            # Some scorers raise on an answer in the wrong form, which must not escape its score.
            # One that is broken raises on the right answer too, and so loses the episode.
            self._dataset.score_answer(item.data["answer"], item.data)
            result.info["unreadable_answer"] = repr(error)
            return 0.0


def _cells(entry: dict[str, Any]) -> dict[str, Any]:
    return {"category": entry["metadata"].get("source_dataset"), "data": entry}


def _dataset(name: str, args: dict[str, Any]) -> Any:
    from reasoning_gym.composite import DatasetSpec
    from reasoning_gym.factory import DATASETS, create_dataset

    if name not in DATASETS:
        raise InputError(f"reasoning_gym has no {name!r}. It has {', '.join(sorted(DATASETS))}")
    try:
        if name == "composite":
            specs = ({"weight": 1, "config": {}} | spec for spec in args.get("datasets", ()))
            args = args | {"datasets": [DatasetSpec(**spec) for spec in specs]}
        return create_dataset(name, **args)
    except (TypeError, ValueError, AssertionError) as error:  # It validates with `assert`.
        known = ", ".join(DATASETS[name][1].__dataclass_fields__)
        raise InputError(f"env.args: {error}. The settings of {name} are {known}") from error
