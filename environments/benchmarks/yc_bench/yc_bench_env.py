"""YC-Bench: the agent runs a simulated start-up, and is scored on its survival and its funds."""

import json
import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from datetime import datetime
from functools import cached_property
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

from atroposlib.envs.base import EvalHandlingEnum
from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, field_validator

from environments.agent_loop import AgentResult
from environments.benchmarks.yc_bench import tools as yc_tools
from environments.benchmarks.yc_bench.package import package
from environments.benchmarks.yc_bench.simulation import Run
from environments.data.text_files import InputError
from environments.evaluation import Sample
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.messages import Tools
from environments.task import Task
from environments.task_lists import grouped, split_list, task_means
from environments.tool_context import ToolContext
from environments.tools.registry import TOOLS
from sandboxes.interface import SandboxSpec

STARTING_CENTS = 25_000_000
Seed = Annotated[int, Field(ge=0, lt=2**63)]


class YCBenchEvalConfig(HermesAgentEnvConfig):
    presets: Annotated[list[str], BeforeValidator(split_list)] = Field(
        default=["fast_test", "medium", "hard"], min_length=1
    )
    seeds: Annotated[list[Seed], BeforeValidator(split_list)] = Field(
        default=[1, 2, 3], min_length=1
    )
    run_timeout: PositiveFloat = 3600
    survival_weight: NonNegativeFloat = 0.5
    funds_weight: NonNegativeFloat = 0.5
    db_dir: str | None = str(Path(tempfile.gettempdir(), "yc_bench_dbs"))
    """Keeps the latest finished database of each preset and seed."""
    horizon_years: Annotated[int, Field(ge=1, le=100)] | None = None
    """None takes each preset's own."""
    company_name: str = "BenchCo"
    start_date: str = "01/01/2025"

    @field_validator("start_date")
    @classmethod
    def _is_a_date(cls, text: str) -> str:
        datetime.strptime(text, "%m/%d/%Y")
        return text


class YCBenchEvalEnv(HermesAgentBaseEnv):
    name = "yc-bench"
    env_config_cls = YCBenchEvalConfig
    config: YCBenchEvalConfig

    @classmethod
    def config_init(cls) -> tuple[YCBenchEvalConfig, list[APIServerConfig]]:
        config = YCBenchEvalConfig(
            enabled_toolsets=[],
            max_agent_turns=200,
            max_token_length=32_000,
            agent_temperature=0.0,
            worker_timeout=7200,
            eval_handling=EvalHandlingEnum.STOP_TRAIN,
            steps_per_eval=1,
            total_steps=1,
        )
        return config, [APIServerConfig()]

    async def setup(self) -> None:
        yc_tools.register()

    def _resolve_tools_for_group(self) -> tuple[Tools, set[str]]:
        """Whatever the toolsets are: with a shell, a policy could choose an easier run."""
        return [TOOLS["run_command"].schema], {"run_command"}

    @cached_property
    def installed(self) -> dict[str, Any]:
        return package().describe()

    @cached_property
    def runs(self) -> list[Run]:
        config, horizons = self.config, self.installed["horizons"]
        # The package would use its default world for a name that it does not know.
        if unknown := [preset for preset in config.presets if preset not in horizons]:
            raise InputError(f"presets: {unknown[0]!r} is not one of {', '.join(horizons)}")
        company = config.company_name, config.start_date
        return [
            Run(preset, seed, config.horizon_years or horizons[preset], *company)
            for preset in dict.fromkeys(config.presets)
            for seed in dict.fromkeys(config.seeds)
        ]

    @cached_property
    def _training_runs(self) -> Iterator[Run]:
        return cycle(self.runs)

    async def get_next_item(self) -> Run:
        return next(self._training_runs)

    async def eval_items(self) -> list[Run]:
        return self.runs

    def item_labels(self, item: Run) -> dict[str, Any]:
        return {"task_name": item.name, "category": item.preset, **asdict(item)}

    def format_prompt(self, item: Run) -> str:
        return (
            f"You run {item.company_name} for {item.horizon_years} year(s) from "
            f"{item.start_date} (MM/DD/YYYY). Its domains are "
            f"{', '.join(self.installed['domains'])}.\n\n"
            "Start with `yc-bench company status`, and play until `yc-bench sim resume` gives a "
            f"terminal_reason. You have {self.config.max_agent_turns} turns, and a turn may hold "
            "several commands. A reply without one ends your part: the company then runs on to "
            "the horizon without you, paying salaries and taking no new work."
        )

    def sandbox_spec(self, item: Run) -> SandboxSpec:
        return SandboxSpec(files={yc_tools.RUN_FILE: json.dumps(asdict(item))})

    def make_task(self, item: Run, tools: Tools | None = None) -> Task:
        task, config = super().make_task(item, tools), self.config
        *system, user = task.messages
        texts = [message["content"] for message in system]
        if not config.system_prompt:
            texts.append(self.installed["system_prompt"])
        return replace(
            task,
            messages=[{"role": "system", "content": "\n\n".join(texts)}, user],
            time_limit=config.run_timeout,
            # To pass is to survive, since a bankrupt company scores 0.
            success_reward=max(config.survival_weight, sys.float_info.min),
        )

    async def compute_reward(self, item: Run, result: AgentResult, ctx: ToolContext) -> float:
        outcome = json.loads(ctx.call_tool("finish_yc_bench", {"db_dir": self.config.db_dir}))
        if "error" in outcome:
            raise RuntimeError(outcome["error"])
        bankrupt = outcome["terminal_reason"] == "bankruptcy"
        result.info.update(
            outcome,
            bankrupt=bankrupt,
            survived=not bankrupt,
            score_when_stopped=self.composite(outcome["funds_cents_when_stopped"]),
        )
        return self.composite(outcome["final_funds_cents"])

    def composite(self, funds_cents: int) -> float:
        """A run ends as soon as its funds are negative. A hundredfold gain is the full score."""
        if funds_cents < 0:
            return 0.0
        funds = min(1.0, math.log1p(funds_cents / STARTING_CENTS) / math.log(101))
        return self.config.survival_weight + self.config.funds_weight * funds

    def eval_summary(self, samples: Sequence[Sample]) -> dict[str, float]:
        metrics = {
            "eval/total_runs": len(samples),
            "eval/survival_rate": fmean(task_means(samples, "survived")),
            "eval/avg_composite_score": fmean(task_means(samples, "reward")),
            "eval/avg_score_when_stopped": fmean(task_means(samples, "score_when_stopped")),
        }
        for flag in ("survived", "bankrupt", "unfinished"):
            metrics[f"eval/{flag}_runs"] = sum(sample[flag] for sample in samples)
        for preset, runs in grouped(samples, "preset").items():
            metrics[f"eval/survival_rate_{preset}"] = fmean(task_means(runs, "survived"))
            metrics[f"eval/avg_score_{preset}"] = fmean(task_means(runs, "reward"))
        return metrics


if __name__ == "__main__":
    YCBenchEvalEnv.cli()
