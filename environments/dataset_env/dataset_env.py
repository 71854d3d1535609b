"""Each row of a data set is a task: a prompt, a sandbox to start from, and a command to pass."""

import difflib
import json
import logging
from dataclasses import dataclass
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import PositiveFloat

from environments.agent_loop import AgentResult
from environments.data.prompts import Prompt, prompt_content, read_prompt, refuse_media
from environments.data.rows import Row
from environments.task_lists import TaskListConfig, TaskListEnv
from environments.tool_context import ToolContext
from sandboxes.interface import SandboxSpec

logger = logging.getLogger(__name__)

OPTIONAL_COLUMNS = ("files", "setup", "check_files", "check_timeout", "image", "category")
# Linux passes no argument above 128 KiB to a program.
MAX_CHECK_BYTES = 100_000


@dataclass(frozen=True)
class Check:
    command: str
    files: dict[str, str | bytes]
    timeout: float

    def run(self, ctx: ToolContext, info: dict[str, Any]) -> float:
        checked = ctx.check(self.command, self.timeout, self.files)
        info.update(check_exit_code=checked["exit_code"], check_output=checked["output"])
        return float(checked["exit_code"] == 0)


@dataclass(frozen=True)
class CheckedTask:
    name: str
    category: str | None
    prompt: Prompt
    sandbox: SandboxSpec
    check: str
    check_files: dict[str, str | bytes]
    check_timeout: float


class DatasetEnvConfig(TaskListConfig):
    check_timeout: PositiveFloat = 60
    """Seconds for the check of a row that states no time of its own."""


class DatasetEnv(TaskListEnv):
    name = "dataset"
    env_config_cls = DatasetEnvConfig
    config: DatasetEnvConfig

    @classmethod
    def config_init(cls) -> tuple[DatasetEnvConfig, list[APIServerConfig]]:
        return DatasetEnvConfig(enabled_toolsets=["terminal", "file"]), [APIServerConfig()]

    def load_rows(self) -> list[Row]:
        rows = super().load_rows()
        columns = {column for row in rows for column in row.values}
        for column in sorted(columns - {*OPTIONAL_COLUMNS, "setup_command", "set_up"}):
            for meant in difflib.get_close_matches(column, OPTIONAL_COLUMNS, 1, 0.8):
                logger.warning("The column %s is not used. Did you mean %s?", column, meant)
        return rows

    def read_item(self, name: str, row: Row) -> CheckedTask:
        refuse_media(row)
        prompt = read_prompt(row, self.config.prompt_field)
        check = read_check(self, row, self.config.check_timeout)
        category, sandbox = row.word("category"), read_sandbox(row)
        return CheckedTask(
            name, category, prompt, sandbox, check.command, check.files, check.timeout
        )

    def task_content(self, row: Row, item: CheckedTask) -> Any:
        return prompt_content(item.prompt), sandbox_content(item.sandbox)

    def format_prompt(self, item: CheckedTask) -> Prompt:
        return item.prompt

    def sandbox_spec(self, item: CheckedTask) -> SandboxSpec:
        return item.sandbox

    async def compute_reward(
        self, item: CheckedTask, result: AgentResult, ctx: ToolContext
    ) -> float:
        return Check(item.check, item.check_files, item.check_timeout).run(ctx, result.info)


def read_check(env: TaskListEnv, row: Row, default_seconds: float) -> Check:
    command = row.required("check", "check_command")
    if len(command.encode()) > MAX_CHECK_BYTES:
        row.refuse(f"check is over {MAX_CHECK_BYTES:,} bytes. Put its script in check_files")
    seconds = row.positive("check_timeout") or default_seconds
    return Check(command, _files(row, "check_files"), env.within_reward_timeout(row, seconds))


def read_sandbox(row: Row) -> SandboxSpec:
    return SandboxSpec(
        image=row.word("image"),
        files=_files(row, "files"),
        setup=row.text("setup", "setup_command", "set_up"),
    )


def sandbox_content(spec: SandboxSpec) -> Any:
    return spec.image, dict(spec.files), spec.setup


def _files(row: Row, column: str) -> dict[str, str | bytes]:
    shape = f'{column} must map paths to contents, as in {{"notes.txt": "hello"}}'
    files = row.get(column) or {}
    if isinstance(files, str):
        try:
            files = json.loads(files)
        except ValueError as error:
            row.refuse(f"{shape}. It is not valid JSON: {error}")
    if not isinstance(files, dict):
        row.refuse(shape)
    # In a table, each row has the paths of all the others too, with nothing under them.
    files = {path: content for path, content in files.items() if content is not None}
    for path, content in files.items():
        if not isinstance(content, str | bytes):
            row.refuse(f"{shape}. The content of {path} is not text")
        if path.strip().rpartition("/")[2] in ("", ".", "..") or "\0" in path or path[0] == "~":
            row.refuse(f"{column}: {path!r} is not a file's relative or absolute path")
    return files


if __name__ == "__main__":
    DatasetEnv.cli()
