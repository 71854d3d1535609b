"""Checks all that can be checked before an actor starts, and makes the plan that starts them."""

import importlib.util
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
from atroposlib.envs.server_handling.server_baseline import ReasoningConfig

from actors.plan import EnvPlan, Plan, set_up_env
from environments.hosted import is_agent_env, overrides
from environments.loading import EnvSource, LoadError, load_function
from environments.messages import Tools
from environments.tools import user_tools
from parsers import detect_parser, get_parser
from parsers.bridge import TemplateError
from rollout.config import Config
from rollout.env_checks import env_sources
from rollout.errors import ConfigError
from rollout.model import Model, find_model, unusable_template
from rollout.outside_server import with_server
from rollout.run_folder import RunFolder
from rollout.tasks import Source, TaskFeed
from rollout.tinker_checks import with_tinker
from sandboxes.extras import missing_extra, missing_vllm

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    model: Model | None
    feed: TaskFeed


async def prepare(config: Config, folder: RunFolder, scratch: Path, trains: bool) -> Prepared:
    engine = config.engine
    if engine.backend == "vllm" and not engine.plugin and not importlib.util.find_spec("vllm"):
        raise ConfigError(f"{missing_vllm()}\nOr use engine=transformers.")
    if engine.backend == "tinker" and not importlib.util.find_spec("tinker"):
        raise ConfigError(missing_extra("tinker", "tinker"))
    try:
        sources = env_sources(config, trains)
        if config.model.warm_start:
            load_function(config.model.warm_start.teacher)
    except LoadError as error:
        raise ConfigError(str(error)) from error
    if engine.is_outside:
        engine = with_server(engine, config.model.name, next(iter(sources.values()))[0])
    elif engine.backend == "tinker":
        engine = with_tinker(config)
    model = None
    if engine.backend != "openai":
        holds_weights = engine.backend not in ("remote", "tinker")
        if not holds_weights and config.model.name is None:
            raise ConfigError(f"engine={engine.backend} needs model=NAME, for its tokenizer")
        model = find_model(config.model, folder.checkpoint if holds_weights else None, scratch)
        length = _context_length(engine.context_length, model.context_length)
        engine = engine.model_copy(update={"context_length": length})

    feed, envs, parser = await _set_up_envs(sources, model, engine.context_length, config.run.seed)
    plan = Plan(
        run_id=folder.id,
        seed=config.run.seed,
        cluster=config.cluster,
        engine=engine,
        sandbox=config.sandbox,
        train=config.train,
        algorithm=config.algorithm,
        model=model.files if model else None,
        template_kwargs=config.model.template_kwargs,
        parser=parser,
        envs=envs,
        trains=trains,
        reasoning=None if model else _reasoning(feed.sources[0].env.config),
        env_has_own_parser=not type(get_parser(parser)).__module__.startswith("parsers."),
        user_tools=cloudpickle.dumps(user_tools()) if user_tools() else None,
    )
    return Prepared(_with_roles_needed(plan), model, feed)


async def _set_up_envs(
    sources: Mapping[str, tuple[EnvSource, float]], model: Model | None, room: int | None, seed: int
) -> tuple[TaskFeed, tuple[EnvPlan, ...], str]:
    """Also returns the parser that they share."""
    members: list[Source] = []
    feed, plans, parsers = TaskFeed(members, seed), [], set()
    for index, (name, (source, weight)) in enumerate(sources.items()):
        env = await set_up_env(source, model.folder if model else None, seed)
        collects = overrides(env, "collect_trajectories", "collect_trajectory")
        members.append(Source(name, env, weight, collects))
        if not is_agent_env(env):
            plans.append(EnvPlan(name, source, collects=True, evaluates=True))
            continue
        try:
            tools = await feed.add_eval_tasks(index)
        except ValueError as error:
            raise ConfigError(f"env: {error}") from error
        settings, own_agent = env.config, env.has_own_agent()
        has_items = any(task.env == index for task in feed.eval_tasks)
        evaluates = overrides(env, "evaluate") and not has_items
        timeouts = settings.terminal_timeout, settings.reward_timeout
        plans.append(EnvPlan(name, source, *timeouts, own_agent, collects, evaluates))
        if model and room:
            _check_opening(model, settings.system_prompt, tools, room)
            if tools or own_agent:
                template = model.tokenizer.get_chat_template(None, tools)
                parsers.add(_parser(settings.tool_call_parser, template))
    if len({type(get_parser(name)) for name in parsers}) > 1:
        raise ConfigError(
            f"the environments ask for different parsers ({', '.join(sorted(parsers))}), but they "
            "share one model. Set env.tool_call_parser for all of them"
        )
    # Without tools only reasoning is parsed, which every parser does.
    return feed, tuple(plans), min(parsers, default="hermes")


def _with_roles_needed(plan: Plan) -> Plan:
    """A job asks for no node and no GPU that it would not use."""
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    if engine.backend not in ("vllm", "transformers"):
        cluster = cluster.model_copy(update={"engine_resource": None, "trainer_resource": None})
        engine, train = engine.model_copy(update={"gpus": 0}), train.model_copy(update={"gpus": 0})
    elif not plan.trains:
        # The trainer only reads the weights and hands them to the engines.
        cluster = cluster.model_copy(update={"trainer_resource": cluster.engine_resource})
        train = train.model_copy(update={"gpus": 0, "ranks": 1, "lora_rank": None})
    return replace(plan, cluster=cluster, engine=engine, train=train)


def _reasoning(env_config: Any) -> ReasoningConfig:
    try:
        return ReasoningConfig.from_env_config(env_config)
    except ValueError as error:
        raise ConfigError(f"env.reasoning_effort: {error}") from None


def _context_length(asked: int | None, limit: int | None) -> int:
    if asked and limit and asked > limit:
        raise ConfigError(f"engine.context_length={asked} is beyond the model's {limit} positions")
    if length := asked or limit:
        return length
    raise ConfigError("the model states no context length, so set engine.context_length")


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


def _parser(name: str, template: str) -> str:
    try:
        detected = detect_parser(template)
    except ValueError as error:
        if name == "auto":
            raise ConfigError(f"env.tool_call_parser=auto: {error}") from error
        detected = None
    if name == "auto":
        log.info(f"Tool-call parser: {detected}, picked from the model's chat template.")
        return str(detected)
    try:
        parser = get_parser(name)
    except KeyError as error:
        raise ConfigError(f"env.tool_call_parser: {error.args[0]}") from None
    if detected and type(parser) is not type(get_parser(detected)):
        log.warning(f"The chat template writes {detected} calls, and the parser reads {name}.")
    return name
