"""Poses a Python problem, and runs its tests on the file that the agent wrote."""

import ast
import json
import shlex
import uuid
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import Field, PositiveFloat

from environments.agent_loop import AgentResult
from environments.data.rows import Row
from environments.hermes_swe_env import judge
from environments.task_lists import TaskListConfig, TaskListEnv
from environments.tool_context import ToolContext
from sandboxes.interface import TIMED_OUT, SandboxSpec

TEST_COLUMNS = ("test", "test_code", "tests")
VERDICTS = {
    judge.PASSED: "passed",
    judge.FAILED: "failed",
    judge.EXITED: "exited",
    judge.MISSING: "missing",
    TIMED_OUT: "timed_out",
}
_JUDGE = shlex.quote(Path(judge.__file__).read_text())


@dataclass(frozen=True)
class Problem:
    name: str
    category: str | None
    prompt: str
    tests: str
    entry_point: str | None


class HermesSweEnvConfig(TaskListConfig):
    test_timeout: PositiveFloat = 60
    partial_credit: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """For a solution that was written, and that fails its tests."""
    show_tests: bool = True
    """Puts the tests in the prompt, where a policy can learn to answer just those cases."""


class HermesSweEnv(TaskListEnv):
    name = "hermes-swe"
    env_config_cls = HermesSweEnvConfig
    config: HermesSweEnvConfig

    @classmethod
    def config_init(cls) -> tuple[HermesSweEnvConfig, list[APIServerConfig]]:
        config = HermesSweEnvConfig(
            enabled_toolsets=["terminal", "file", "web"],
            system_prompt="You write Python. Solve the problem with your tools, and run your code.",
            terminal_backend="modal",
            dataset_name="bigcode/humanevalpack",
            dataset_split="test",
            max_token_length=4096,
            total_steps=500,
            steps_per_eval=50,
        )
        return config, [APIServerConfig()]

    def read_item(self, name: str, row: Row) -> Problem:
        self.within_reward_timeout(row, self.config.test_timeout)
        prompt = row.required(self.config.prompt_field)
        entry_point = row.word("entry_point")
        if entry_point and not entry_point.isidentifier():
            row.refuse(f"entry_point must be a function's name, not {entry_point!r}")
        return Problem(name, row.word("category"), prompt, _tests(row), entry_point)

    def format_prompt(self, item: Problem) -> str:
        tests = f"Tests to pass:\n{item.tests.strip()}\n\n" if self.config.show_tests else ""
        return (
            f"{item.prompt.rstrip()}\n\n{tests}Write the whole solution, with its imports, to "
            f"{judge.SOLUTION} in the directory where you start."
        )

    def sandbox_spec(self, item: Problem) -> SandboxSpec:
        # An image without Python must lose its episodes, not fail them all.
        return SandboxSpec(setup="hash python3")

    async def compute_reward(self, item: Problem, result: AgentResult, ctx: ToolContext) -> float:
        path = f".problem-{uuid.uuid4().hex}.json"
        problem = json.dumps([item.prompt, item.tests, item.entry_point])
        # -I keeps the policy's files from standing in for the modules that the judge imports.
        command = f"python3 -I -c {_JUDGE} {path}"
        checked = ctx.check(command, self.config.test_timeout, {path: problem})
        verdict = VERDICTS.get(checked["exit_code"], "exited")
        result.info.update(verdict=verdict, test_output=checked["output"])
        if verdict == "passed":
            return 1.0
        return self.config.partial_credit if verdict in ("failed", "timed_out") else 0.0


def _tests(row: Row) -> str:
    lines = row.get(*TEST_COLUMNS)
    listed = isinstance(lines, list) and lines and all(isinstance(line, str) for line in lines)
    tests = "\n".join(lines) if listed else row.required(*TEST_COLUMNS)
    try:
        with warnings.catch_warnings(action="ignore"):
            ast.parse(tests)
    except SyntaxError as error:
        row.refuse(f"the tests are not Python: {error.msg}, in their line {error.lineno}")
    return tests


if __name__ == "__main__":
    HermesSweEnv.cli()
