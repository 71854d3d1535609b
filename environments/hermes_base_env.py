"""The base class of environments: tasks for an agent with tools, and a reward for its work."""

import random
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig, ServerBaseline
from pydantic import ValidationError

from environments.agent_loop import AgentResult, resize_tool_pool
from environments.atropos.script import episodes, evaluate, groups
from environments.atropos.script.script_env import ScriptEnv
from environments.atropos.script.servers import ConfiguredServers, load_tokenizer
from environments.data.config_errors import explain
from environments.data.text_files import InputError
from environments.endpoint import Endpoint
from environments.env_config import HermesAgentEnvConfig
from environments.episode import workspaces
from environments.evaluation import Sample
from environments.harness.run import run_harness
from environments.messages import Message, Tools
from environments.models.manager import Models
from environments.outcome import Lost, Outcome
from environments.scheduling.local import drawn_tools
from environments.task import Task
from environments.tool_context import ToolContext
from environments.tools import resolve_tools
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxSpec

Toolset = tuple[Tools, set[str]]
# Groups run concurrently, each with its own toolset.
_group_tools: ContextVar[Toolset | None] = ContextVar("group_tools", default=None)


class HermesAgentBaseEnv(ScriptEnv):
    """The base class of an environment: it supplies tasks, and scores an agent's work on them.

    A subclass defines `get_next_item`, `format_prompt` and `compute_reward`. The other hooks are
    optional. For a fixed list of tasks, such as a data set's rows, start from `TaskListEnv`.

        class Greeting(HermesAgentBaseEnv):
            async def get_next_item(self):
                return self.rng.choice(["hello", "goodbye"])

            def format_prompt(self, item):
                return f"Write {item} to greeting.txt."

            async def compute_reward(self, item, result, ctx):
                return float((ctx.read_text("greeting.txt") or "").strip() == item)

    To score the episodes of a group against each other, also define
    `compute_group_reward(item, episodes)`. It receives the group's `Scored` episodes after
    `compute_reward`, and returns a list with a new reward for each: a number or named parts.
    Evaluation does not call it.

    On a cluster, the driver draws items and reward actors hold replicas that score them. Items
    must therefore pickle, and carry everything that the reward needs.
    """

    name: str | None = "hermes-agent"
    env_config_cls: type[HermesAgentEnvConfig] = HermesAgentEnvConfig
    config: HermesAgentEnvConfig

    def __init__(
        self,
        config: HermesAgentEnvConfig,
        server_configs: ServerBaseline | list[APIServerConfig],
        slurm: bool = False,
        testing: bool = False,
    ) -> None:
        # BaseEnv's constructor would download a tokenizer and create the output file.
        self._set_atropos_attributes()
        self.config = config
        if config.harness:
            self.has_own_agent = lambda: True  # type: ignore[method-assign]
        self._check_loop_settings()
        self.server: Models = ConfiguredServers(self, server_configs, slurm)
        self.max_num_workers = groups.worker_limit(self)
        self.resumes_evaluation = False
        self.last_evaluation: dict[str, float] | None = None
        """What the default `evaluate` last measured."""
        resize_tool_pool(config.tool_pool_size)
        with suppress(InputError):  # A script reports it later, and the cluster has its own.
            self.configure_sandboxes()
        self.rng = random.Random(random.getrandbits(64))
        """Follows the run's seed. Draw items with it, and a resumed run draws the same ones."""
        self._toolset_rng = random.Random(random.getrandbits(64))

    @cached_property
    def tokenizer(self) -> Any:
        """The tokenizer is loaded on first use. A text-only server never needs it."""
        return load_tokenizer(self.config.tokenizer_name)

    async def setup(self) -> None:
        """Loads what the environment needs, such as data or a client.

        It runs before any item is drawn or scored, once in each process that holds a replica.
        """

    @abstractmethod
    async def get_next_item(self) -> Any:
        """Returns the next item to train on, or None when there are no more.

        An item is any value that pickles, and each one becomes a group of episodes. Make random
        choices with `self.rng`, so that a resumed run draws the same items.
        """

    @abstractmethod
    def format_prompt(self, item: Any) -> str | list[Message]:
        """Returns an item's prompt: the user's message, or a list of chat messages.

        The configured `system_prompt` is put in front of it.

            def format_prompt(self, item):
                return f"Fix the failing test in {item['path']}."
        """

    @abstractmethod
    async def compute_reward(
        self, item: Any, result: AgentResult, ctx: ToolContext
    ) -> float | Mapping[str, float]:
        """Scores a finished episode, and returns a finite number or a dict of named parts.

        `result` holds the conversation. `ctx` reaches the episode's sandbox, which is still alive.
        Parts are summed, unless one is named `reward`, which is then the total. Each part is logged
        as `reward/NAME`. JSON values put into `result.info` are stored with the episode.

        If this raises or exceeds `reward_timeout`, the episode is lost and is not trained on. So
        return a low reward for a wrong answer, and raise only when the answer cannot be judged.

            async def compute_reward(self, item, result, ctx):
                passed = ctx.check("pytest -q")["exit_code"] == 0
                return {"tests": float(passed), "brevity": -0.01 * result.turns_used}
        """

    async def eval_items(self) -> Sequence[Any]:
        """Returns the held-out items that `eval/success` is measured on. By default, none.

        Return the same items in the same order each time, so that an evaluation can be resumed.
        An episode succeeds if its reward reaches `success_reward`.
        """
        return []

    async def evaluate(self, *args: Any, **kwargs: Any) -> None:
        """Runs `eval_items`, writes each sample as it ends, and calls `evaluate_log`.

        Override it only for an evaluation that `eval_items` and `eval_summary` cannot express, and
        report the results with `evaluate_log`.
        """
        resume, self.resumes_evaluation = self.resumes_evaluation, False
        self.last_evaluation = await evaluate.evaluate_items(self, resume)

    def item_labels(self, item: Any) -> dict[str, Any]:
        """Returns JSON values to store in each of an item's evaluation samples.

        `task_name` also identifies the item in error messages.

            def item_labels(self, item):
                return {"task_name": item["id"], "category": item["topic"]}
        """
        return {}

    def eval_summary(self, samples: Sequence[Sample]) -> dict[str, float]:
        """Returns evaluation metrics of your own, beside or in place of built-in ones.

        Each sample is a dict for one scored episode, with `reward`, `passed`, `turns_used`,
        `messages` and the item's labels. Lost episodes are left out.

            def eval_summary(self, samples):
                return {"eval/turns": statistics.fmean(s["turns_used"] for s in samples)}
        """
        return {}

    def sandbox_spec(self, item: Any) -> SandboxSpec:
        """Returns the files, set-up command, image and limits that an item's sandbox starts with.

        A field left at None takes the run's setting.

            def sandbox_spec(self, item):
                return SandboxSpec(files={"main.py": item["code"]}, setup="git init")
        """
        return SandboxSpec()

    def between_turns(self, item: Any, result: AgentResult, ctx: ToolContext) -> Any:
        """Steers the built-in loop after each reply and its tool results, the last included.

        Override it as a function or a coroutine. Return a `NextTurn` with a user's words, a game's
        observation, the turn's reward or a new history. With None, the episode goes on only if the
        reply called a tool. Keep what you must remember in `result.state`, which snapshots save.

            def between_turns(self, item, result, ctx):
                if str(item["secret"]) in result.messages[-1]["content"]:
                    return NextTurn(done=True)
                return NextTurn("Wrong. Guess again.", reward=-0.1)
        """
        return None

    def run_agent(self, item: Any, endpoint: Endpoint, ctx: ToolContext) -> Any:
        """Runs one episode with your own agent, in place of the built-in agent loop.

        Override it as a function or a coroutine. `endpoint` is an OpenAI-compatible server that
        records the tokens it samples, and `ctx` runs tools in the episode's sandbox. When this
        returns, the episode is scored by `compute_reward`.

            def run_agent(self, item, endpoint, ctx):
                with OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
                    messages = self.opening_messages(item)
                    client.chat.completions.create(model=endpoint.model, messages=messages)

        By default it runs the command in `env.harness`.
        """
        if not self.config.harness:
            raise NotImplementedError
        return run_harness(self.config.harness, self.opening_messages(item), endpoint, ctx)

    def opening_messages(self, item: Any) -> list[Message]:
        """Returns the messages that an episode starts with: the system prompt and `format_prompt`.

        If the prompt has its own system message, that is appended to the environment's.
        """
        config, prompt = self.config, self.format_prompt(item)
        messages: list[Message] = [{"role": "user", "content": prompt}]
        # A list of anything else is the content of one message, in parts.
        if isinstance(prompt, list | tuple) and prompt and all("role" in m for m in prompt):
            messages = [dict(message) for message in prompt]
        thinking = config.custom_thinking_prompt if config.thinking_mode else None
        if system := [text for text in (thinking, config.system_prompt) if text]:
            own = [messages.pop(0)["content"]] if messages[0]["role"] == "system" else []
            messages.insert(0, {"role": "system", "content": "\n\n".join(system + own)})
        return messages

    def make_task(self, item: Any, tools: Tools | None = None) -> Task:
        """Builds an item's task from the config and the other hooks.

        `tools` defaults to a fresh draw of toolsets. Override this to set limits for each item:

            def make_task(self, item, tools=None):
                return dataclasses.replace(super().make_task(item, tools), max_turns=item["turns"])
        """
        config = self.config
        return Task(
            item=item,
            messages=self.opening_messages(item),
            tools=self._resolve_tools_for_group()[0] if tools is None else tools,
            sandbox=self.sandbox_spec(item),
            max_turns=config.max_agent_turns,
            max_tokens=config.max_token_length,
            temperature=config.agent_temperature,
            extra_body=config.extra_body,
            budget=config.build_budget_config(),
            time_limit=config.max_agent_seconds,
            success_reward=config.success_reward,
            labels=self.item_labels(item),
            compaction=config.build_compaction(),
            mcp_servers=config.mcp_servers or {},
        )

    async def play_episode(self, task: Task) -> Outcome:
        """Runs and scores one episode in its own sandbox, and returns `Scored` or `Lost`."""
        return await episodes.run_tallied(self, task)

    async def collect_trajectory(self, item: Any) -> tuple[Any, list[Any]]:
        """Runs one episode, and returns its ScoredDataItem and a backlog of further items.

        This is Atropos's hook. The ScoredDataItem is None if the episode was lost.
        """
        tools, _ = self._current_group_tools or self._resolve_tools_for_group()
        task = self.make_task(item, tools)
        outcome = await self.play_episode(task)
        if isinstance(outcome, Lost):
            return None, []
        return episodes.scored_data_item(outcome, task.temperature), []

    async def collect_trajectories(self, item: Any) -> tuple[Any, list[Any]]:
        """Runs a group, and returns its ScoredDataGroup and a backlog of further items.

        This is Atropos's hook. Lost episodes are left out, and the group is None if all were lost.
        """
        previous = _group_tools.set(self._resolve_tools_for_group())
        try:
            return await episodes.collect_group(self, item)
        finally:
            _group_tools.reset(previous)

    async def set_up_script(self, server_must_listen: bool) -> None:
        """Runs `setup`, then raises InputError for any setting that would lose every episode."""
        await self.setup()
        sandboxes = self.configure_sandboxes()
        try:
            tools, _ = self._resolve_tools_for_group()
        except ValueError as error:
            raise InputError(f"env: {error}") from None
        if isinstance(self.server, ConfiguredServers):
            self.server.check(server_must_listen)
        if tools:
            await episodes.check_back_end(sandboxes)

    def configure_sandboxes(self) -> SandboxConfig:
        """Applies the config to the sandboxes that this process leases from now on."""
        config = self.config
        own = {"backend": config.terminal_backend, "lease_seconds": config.terminal_lifetime}
        try:
            sandboxes = SandboxConfig.model_validate(own | (config.sandbox_settings or {}))
        except ValidationError as error:
            raise InputError(explain(error, SandboxConfig, "env.sandbox_settings.")) from None
        workspaces.configure(sandboxes, config.terminal_timeout)
        return sandboxes

    @classmethod
    def has_own_agent(cls) -> bool:
        return cls._overrides("run_agent")

    @classmethod
    def has_turn_hook(cls) -> bool:
        return cls._overrides("between_turns")

    @classmethod
    def _overrides(cls, *hooks: str) -> bool:
        return any(getattr(cls, hook) is not getattr(HermesAgentBaseEnv, hook) for hook in hooks)

    def _check_loop_settings(self) -> None:
        config = self.config
        of_the_loop = {
            "between_turns": self.has_turn_hook(),
            "env.compact_at_tokens": config.compact_at_tokens,
            "env.mcp_servers": config.mcp_servers,
        }
        agent = "env.harness" if config.harness else "run_agent"
        if self.has_own_agent() and (unused := [name for name, on in of_the_loop.items() if on]):
            raise InputError(f"{unused[0]} is for the built-in loop, which {agent} replaces")
        if config.compaction != "summary" and not config.compact_at_tokens:
            raise InputError("env.compaction needs env.compact_at_tokens, which says when")

    @property
    def _current_group_tools(self) -> Toolset | None:
        return _group_tools.get()

    @_current_group_tools.setter
    def _current_group_tools(self, tools: Toolset | None) -> None:
        _group_tools.set(tools)

    def _use_managed_server(self) -> bool:
        """Returns True if the server gives token ids and logprobs, not only text."""
        return getattr(self.server, "exact_tokens", False)

    def _resolve_tools_for_group(self) -> Toolset:
        config = self.config
        toolset: Toolset = [], set()  # A harness brings its own.
        if not config.harness:
            settings = config.enabled_toolsets, config.disabled_toolsets, config.distribution
            toolset = resolve_tools(*settings, self._toolset_rng)
        drawn_tools.set(toolset[0])
        return toolset
