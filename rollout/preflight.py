"""Checks all that can be checked before an actor starts, and makes the plan that starts them."""

import importlib.util
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
from pydantic import ValidationError

from actors.plan import Plan, set_up_env
from environments.loading import EnvSource, LoadError, load_function
from environments.messages import Tools
from environments.tools import user_tools
from parsers import detect_parser, get_parser
from parsers.bridge import TemplateError
from rollout.config import Config, explain, unknown_key
from rollout.errors import ConfigError
from rollout.model import Model, find_model, unusable_template
from rollout.tasks import TaskFeed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    model: Model
    feed: TaskFeed
    success_reward: float


async def prepare(config: Config, run_id: str, checkpoint: Path | None, scratch: Path) -> Prepared:
    if config.engine.backend == "vllm" and importlib.util.find_spec("vllm") is None:
        raise ConfigError("vLLM is not installed. Run `make install`, or use engine=transformers")
    try:
        source = _env_source(config)
        if config.model.warm_start:
            load_function(config.model.warm_start.teacher)
    except LoadError as error:
        raise ConfigError(str(error)) from error
    model = find_model(config.model, checkpoint, scratch)
    context_length = _context_length(config.engine.context_length, model.context_length)
    env = await set_up_env(source, model.folder, config.run.seed)
    feed = TaskFeed(env)
    try:
        tools = await feed.start()
    except ValueError as error:
        raise ConfigError(f"env: {error}") from error
    _check_opening(model, env.config.system_prompt, tools, context_length)
    parser = env.config.tool_call_parser
    if parser == "auto" and not (tools or env.has_own_agent()):
        parser = "hermes"  # Nothing is parsed but reasoning, so the template need know no calls.
    parser = _parser(parser, model.tokenizer.get_chat_template(None, tools))

    plan = Plan(
        run_id=run_id,
        seed=config.run.seed,
        cluster=config.cluster,
        engine=config.engine.model_copy(update={"context_length": context_length}),
        sandbox=config.sandbox,
        train=config.train,
        algorithm=config.algorithm,
        model=model.files,
        template_kwargs=config.model.template_kwargs,
        parser=parser,
        env=source,
        terminal_timeout=env.config.terminal_timeout,
        reward_timeout=env.config.reward_timeout,
        env_has_own_agent=env.has_own_agent(),
        env_has_own_parser=not type(get_parser(parser)).__module__.startswith("parsers."),
        user_tools=cloudpickle.dumps(user_tools()) if user_tools() else None,
    )
    return Prepared(plan, model, feed, env.config.success_reward)


def _env_source(config: Config) -> EnvSource:
    settings = dict(config.env.model_extra or {})
    for key, owner in (("group_size", "rollout.group_size"), ("terminal_backend", "sandbox")):
        if key in settings:
            raise ConfigError(f"env.{key} has no effect on the cluster. Set {owner} instead")
    # The run, not the environment, owns the batch shape, wandb and the files that are written.
    owned = {
        "group_size": config.rollout.group_size,
        "use_wandb": False,
        "data_path_to_save_groups": None,
    }
    source = EnvSource(config.env.source, settings | owned)
    schema = type(source.env_class().config_init()[0])
    known = [f"env.{name}" for name in schema.model_fields]
    if unknown := [f"env.{key}" for key in settings if key not in schema.model_fields]:
        raise ConfigError("\n".join(unknown_key(key, known) for key in unknown))
    try:
        _check_env_config(source.env_config(), config)
    except ValidationError as error:
        raise ConfigError(explain(error, schema, "env.")) from None
    return source


def _check_env_config(env_config: Any, config: Config) -> None:
    if env_config.agent_temperature == 0:
        raise ConfigError("env.agent_temperature=0 makes a group's episodes all alike. Raise it")
    if env_config.extra_body:
        raise ConfigError(
            f"env.extra_body sets {', '.join(env_config.extra_body)}, but training samples from "
            "the model's whole distribution. Set env.extra_body=null; options of the chat "
            "template go in model.template_kwargs"
        )
    if env_config.terminal_backend not in ("local", config.sandbox.backend):
        log.warning(
            f"The environment asks for {env_config.terminal_backend} sandboxes, "
            f"and this run uses sandbox={config.sandbox.backend}."
        )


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
