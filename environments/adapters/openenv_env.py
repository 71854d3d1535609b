"""`env=openenv:NAME`: each episode is a session of its own on an OpenEnv server."""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any

from openai import AsyncOpenAI, BadRequestError
from pydantic import FiniteFloat, PositiveFloat, PositiveInt

from environments.adapters.adapter_env import (
    DEFAULT_TASK_COUNT,
    LOOP_SETTINGS,
    AdaptedTask,
    AdapterConfig,
    AdapterEnv,
    output_of,
    require,
)
from environments.adapters.openenv_actions import actions_of, shown
from environments.adapters.openenv_servers import Servers, is_url
from environments.adapters.openenv_session import InvalidAction, Session, open_session
from environments.agent_loop import AgentResult
from environments.data.rows import Row
from environments.data.text_files import InputError
from environments.endpoint import Endpoint
from environments.messages import Message
from environments.task_lists import NAME_COLUMNS
from environments.tool_context import ToolContext

log = logging.getLogger(__name__)


class OpenEnvConfig(AdapterConfig):
    max_servers: PositiveInt = 4
    """Servers that each episode worker may start, when those that it has are full."""
    step_timeout: PositiveFloat = 120
    """Seconds for a reset or a step, or the episode is lost."""
    invalid_action_reward: FiniteFloat = 0
    """For each action that the environment cannot read. Keep it below a valid action's worst."""


class OpenEnvEnv(AdapterEnv):
    """A task is the arguments of `reset`: a seed, or a row of `dataset_name`."""

    name = "openenv"
    env_config_cls = OpenEnvConfig
    config: OpenEnvConfig
    unused_settings = LOOP_SETTINGS
    _has_warned = False

    async def setup(self) -> None:
        await super().setup()
        self._target = self._locate(self.config.target)
        self._servers = Servers(self._target, self.config.max_servers)

    @cached_property
    def items(self) -> list[Any]:
        """Only the driver reads them, before any actor starts. So the server is checked here."""
        self._servers.check()
        return super().items

    def load_rows(self) -> list[Row]:
        count = self.config.task_count
        if self.config.dataset_name:
            return super().load_rows()[:count]
        seeds = range(count or DEFAULT_TASK_COUNT)
        return [Row(f"seed {seed}", {"name": f"seed-{seed}", "seed": seed}) for seed in seeds]

    def read_item(self, name: str, row: Row) -> AdaptedTask:
        prompt = self.config.prompt_field
        ours = (*NAME_COLUMNS, "category", prompt)
        reset = {key: value for key, value in row.by_header().items() if key not in ours}
        data = {"prompt": row.text(prompt) or "", "reset": self.config.args | reset}
        return AdaptedTask(name, row.word("category"), data)

    def format_prompt(self, item: AdaptedTask) -> str:
        """The first observation is added to this once the episode has its session."""
        return item.data["prompt"]

    async def run_agent(
        self, item: AdaptedTask, endpoint: Endpoint, ctx: ToolContext
    ) -> dict[str, Any]:
        async with (
            open_session(self._servers, item.data["reset"], self.config.step_timeout) as session,
            AsyncOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key, timeout=None) as llm,
        ):
            return await self._play(session, self.opening_messages(item), llm, endpoint.model)

    async def compute_reward(
        self, item: AdaptedTask, result: AgentResult, ctx: ToolContext
    ) -> dict[str, float]:
        played = output_of(result)
        result.info |= {key: played[key] for key in ("done", "invalid_actions")}
        parts = {"steps": sum(played["rewards"])}
        if penalty := self.config.invalid_action_reward:
            parts["invalid_actions"] = penalty * played["invalid_actions"]
        return parts

    async def _play(
        self, session: Session, messages: list[Message], llm: Any, model: str
    ) -> dict[str, Any]:
        actions, last = await actions_of(session), session.first
        if last.done:
            raise RuntimeError(f"the episode was over at its reset: {shown(last.observation):.300}")
        opening = messages[-1]["content"], actions.instructions, shown(last.observation)
        messages[-1]["content"] = "\n\n".join(filter(None, opening))
        rewards, invalid = [], 0
        tools = {"tools": actions.tools} if actions.tools else {}
        for turn in range(self.config.max_agent_turns):
            try:
                answer = await llm.chat.completions.create(model=model, messages=messages, **tools)
            except BadRequestError as error:
                if not turn or error.code == "invalid_request":
                    raise
                break  # At a limit, what the policy has earned so far is its reward.
            messages.append(reply := answer.choices[0].message.model_dump(exclude_none=True))
            for request in (requests := actions.requests(reply)):
                try:
                    last = await session.send("step", actions.action(request))
                    rewards.append(last.reward)
                    text = actions.read(last)
                except InvalidAction as error:
                    invalid, text = invalid + 1, f"That action is not valid: {error}"
                messages.append(actions.message(request, text))
                if last.done:
                    break
            if last.done or not requests:
                break
        self._check_invalid_reward(rewards)
        outcome = {"rewards": rewards, "invalid_actions": invalid, "done": last.done}
        return outcome | {"observation": last.observation}

    def _check_invalid_reward(self, rewards: list[float]) -> None:
        invalid = self.config.invalid_action_reward
        if rewards and min(rewards) < invalid and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"A step of openenv:{self.config.target} earned {min(rewards):g}, so the policy "
                f"can gain by writing nonsense. Lower env.invalid_action_reward from {invalid:g}."
            )

    def _locate(self, target: str) -> str:
        """Returns a URL, an absolute path, or a package's name."""
        if is_url(target):
            return target
        require("openenv")
        for path in (Path(target).expanduser(), self.driver_folder / target):
            if (path if path.suffix == ".py" else path / "server/app.py").is_file():
                return str(path.resolve())
        if target.endswith(".py") or not all(
            map(str.isidentifier, target.replace("-", "_").split("."))
        ):
            raise InputError(
                f"openenv:{target} is no URL, package or file, and no folder with server/app.py. "
                "For a Space on the hub, give its URL"
            )
        return target.replace("-", "_")
