"""Sets up the driver's replica of each environment, and checks it against the run's model."""

import logging
from collections.abc import Mapping
from pathlib import Path

from actors.plan import EnvPlan, set_up_env
from environments.atropos.hosted import is_agent_env, overrides
from environments.data.text_files import InputError
from environments.loading import EnvSource
from environments.messages import Tools, as_message
from environments.parser_choice import (
    choose_parser,
    known_parser,
    parser_without_tools,
    reading_parser,
)
from environments.prompt_env.prompt_env import PromptEnv
from environments.scheduling.tasks import Source, TaskFeed
from environments.tools.toolsets import check_toolsets
from parsers import get_parser
from parsers.bridge import TemplateError, TokenBridge
from parsers.registry import AUTO, FALLBACK
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import ask_teacher
from rollout.preflight.model import Model, unusable_template
from rollout.reporting.progress import waiting_for
from train.config import WarmStartConfig

log = logging.getLogger(__name__)

LONGEST_PROMPTS_CHECKED = 100
DEMONSTRATIONS_CHECKED = 16
# By name, since users keep environments of their own in `environments/` too.
SHIPPED = (
    *("environments.prompt_env.", "environments.dataset_env.", "environments.file_chores."),
    *("environments.hermes_swe_env.", "environments.benchmarks.terminalbench_2."),
    *("environments.harbor.", "environments.adapters."),
)


class RunEnvs:
    def __init__(
        self,
        config: Config,
        sources: Mapping[str, tuple[EnvSource, float]],
        model_folder: Path | None,
    ) -> None:
        self._config, self._sources, self._model_folder = config, sources, model_folder
        self._members: list[Source] = []
        self._tools: dict[str, Tools] = {}
        self.feed = TaskFeed(self._members, config.run.seed)
        self.plans: tuple[EnvPlan, ...] = ()

    async def set_up(self, only_shipped: bool) -> None:
        """Resumes where it stopped. Shipped environments need no tokenizer, so they need not wait
        for the model, and a mistake in their data is refused seconds sooner.
        """
        for name, (source, weight) in list(self._sources.items())[len(self._members) :]:
            if only_shipped and not source.env_class().__module__.startswith(SHIPPED):
                return self._check_toolsets(source)
            with waiting_for(lambda: "an environment to set up and read its data"):
                self.plans += (await self._set_up(name, source, weight),)

    def fit_to(self, model: Model | None, window: int | None) -> str:
        """Returns the parser that the environments share."""
        if model and window:
            self._check_prompts_fit(model, window)
        try:
            return self._parser(model.bridge) if model else self._parser_without_template()
        except InputError as error:
            raise ConfigError(str(error)) from error

    def _check_prompts_fit(self, model: Model, window: int) -> None:
        for member in self._members:
            if not is_agent_env(member.env):
                continue
            tools = self._tools[member.name]
            _check_opening(model, member.env.config.system_prompt, tools, window)
            if isinstance(member.env, PromptEnv):
                _check_prompts(member.env, model, tools, window)
                if self._config.model.scratch:
                    log.warning("This run trains the quickstart's toy model. Give it model=NAME.")

    def _parser(self, bridge: TokenBridge) -> str:
        """`auto` yields to a parser that another environment names."""
        pairs = zip(self._members, self.plans, strict=True)
        callers = [member for member, plan in pairs if is_agent_env(member.env) and plan.has_tools]
        names = {known_parser(member.env.config.tool_call_parser) for member in callers} - {AUTO}
        if len({type(get_parser(name)) for name in names}) > 1:
            raise ConfigError(
                f"the environments ask for different parsers ({', '.join(sorted(names))}), but "
                "they share one model. Set env.tool_call_parser for all of them"
            )
        if names:
            return choose_parser(min(names), bridge)
        settings = [member.env.config for member in callers]
        finds_tools = any(each.distribution or each.mcp_servers for each in settings)
        if not (finds_tools or any(self._tools[member.name] for member in callers)):
            return parser_without_tools(bridge, may_bring_tools=bool(callers))
        warm_start = self._config.model.warm_start
        if warm_start and reading_parser(bridge) != FALLBACK and _teaches_hermes(warm_start):
            log.info(f"Tool-call parser: {FALLBACK}, picked from the warm start's calls.")
            return FALLBACK
        return choose_parser(AUTO, bridge)

    def _parser_without_template(self) -> str:
        """An OpenAI-compatible server parses calls itself. This reads those that it leaves."""
        envs = [member.env for member in self._members if is_agent_env(member.env)]
        names = {env.config.tool_call_parser for env in envs} - {AUTO}
        if len(names) > 1:
            log.warning(f"The environments name different parsers. All get {min(names)}.")
        return known_parser(min(names, default=FALLBACK))

    async def _set_up(self, name: str, source: EnvSource, weight: float) -> EnvPlan:
        config, index = self._config, len(self._members)
        env = await set_up_env(source, self._model_folder, config.run.seed)
        collects = overrides(env, "collect_trajectories", "collect_trajectory")
        self._members.append(Source(name, env, weight, collects))
        plan = EnvPlan(name, source, collects=True, evaluates=True)
        if is_agent_env(env):
            try:
                tools = self._tools[name] = await self.feed.add_eval_tasks(
                    index, **config.eval.sampling
                )
            except ValueError as error:
                raise ConfigError(f"env: {error}") from error
            if tools and config.sandbox.backend == "none":
                raise ConfigError(
                    f"sandbox=none forbids sandboxes, and {name} offers tools that run in one. "
                    "Set env.enabled_toolsets=[], or sandbox=local"
                )
            settings, own_agent = env.config, env.has_own_agent()
            if config.sandbox.backend == "none" and (settings.harness or settings.mcp_servers):
                key = "harness" if settings.harness else "mcp_servers"
                raise ConfigError(
                    f"sandbox=none forbids sandboxes, and env.{key} needs one. Set sandbox=local"
                )
            has_items = any(task.env == index for task in self.feed.eval_tasks)
            evaluates = overrides(env, "evaluate") and not has_items
            timeouts = settings.terminal_timeout, settings.reward_timeout
            has_tools = bool(tools or own_agent or settings.distribution or settings.mcp_servers)
            kinds = own_agent, collects, evaluates, has_tools, env.has_turn_hook()
            plan = EnvPlan(name, source, *timeouts, *kinds)
            if not (weight or has_items or evaluates):
                raise ConfigError(f"env.mix.{name}.weight=0, and it has nothing to evaluate on")
        if plan.evaluates and config.eval.sampling:
            keys = " and ".join(f"eval.{key}" for key in config.eval.sampling)
            log.warning(f"{name} samples by itself in its own `evaluate`, without {keys}.")
        return plan

    def _check_toolsets(self, source: EnvSource) -> None:
        """Early, where no `setup` could register further ones."""
        env_class = source.env_class()
        hooks = env_class.setup, env_class.__init__
        if all(hook.__module__ == "environments.hermes_base_env" for hook in hooks):
            settings = source.env_config()
            try:
                check_toolsets(settings.enabled_toolsets, settings.disabled_toolsets)
            except ValueError as error:
                raise ConfigError(f"env: {error}") from error


def _check_prompts(env: PromptEnv, model: Model, tools: Tools, window: int) -> None:
    """The longest must render. Those that do not fit would lose their episodes."""
    items = sorted((*env.items, *env.eval_set_items), key=lambda item: -len(str(item.prompt)))
    too_long = []
    for item in items[:LONGEST_PROMPTS_CHECKED]:
        try:
            length = len(model.bridge.start(env.opening_messages(item), tools))
        except TemplateError as error:
            raise ConfigError(f"task {item.name}: {unusable_template(error)}") from error
        if length >= window:
            too_long.append(item.name)
    if not too_long:
        return
    count = f"{'at least ' * (len(too_long) == LONGEST_PROMPTS_CHECKED)}{len(too_long)}"
    problem = (
        f"{count} of {len(items):,} prompts, such as that of {too_long[0]}, leave no room for a "
        f"reply in a context window of {window}. Raise engine.context_length, or shorten them"
    )
    if len(too_long) == len(items):
        raise ConfigError(problem)
    log.warning(f"{problem[0].upper()}{problem[1:]}. Their episodes will be lost.")


def _check_opening(model: Model, system: str | None, tools: Tools, context_length: int) -> None:
    """What every episode starts with must render, and must fit."""
    messages = [{"role": "system", "content": system}] if system else []
    try:
        model.bridge.check_tools(tools)
        length = len(model.bridge.start([*messages, {"role": "user", "content": "?"}], tools))
    except TemplateError as error:
        raise unusable_template(error) from error
    if length >= context_length:
        raise ConfigError(
            f"the system prompt and tools take {length} tokens, which leaves no room for a reply "
            f"in a context window of {context_length}. Raise engine.context_length, or enable "
            "fewer toolsets"
        )


def _teaches_hermes(warm_start: WarmStartConfig) -> bool:
    """Whether the teacher writes its calls out as Hermes text, whatever the template's format."""
    shown = ask_teacher(warm_start, DEMONSTRATIONS_CHECKED, seed=0)
    messages = (as_message(message) for one in shown for message in one.messages)
    texts = (m.get("content") for m in messages if m.get("role") == "assistant")
    return any(isinstance(text, str) and get_parser(FALLBACK).read(text).calls for text in texts)
