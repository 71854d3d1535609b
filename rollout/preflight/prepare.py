"""Checks all that can be checked before an actor starts, and makes the plan that starts them."""

import importlib.util
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
from atroposlib.envs.server_handling.server_baseline import ReasoningConfig

from actors.config import EngineConfig
from actors.plan import Plan
from actors.requirements import add_requirements
from environments.loading import LoadError
from environments.scheduling.tasks import TaskFeed
from environments.tools import user_tools
from parsers import get_parser
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import check_teacher, check_teachers_data
from rollout.preflight.disk import check_disk_room
from rollout.preflight.env_config import env_sources
from rollout.preflight.envs import RunEnvs
from rollout.preflight.external_server import with_server
from rollout.preflight.model import Model, check_loadable, find_model
from rollout.preflight.own_weights import with_weights_to_load
from rollout.preflight.routing import with_routing
from rollout.preflight.teacher import with_teacher
from rollout.preflight.tinker import with_tinker
from rollout.reporting.progress import waiting_for
from rollout.reporting.tracking import check_tracking
from rollout.storage.run_folder import RunFolder
from sandboxes.extras import missing_extra, missing_vllm

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    model: Model | None
    feed: TaskFeed


async def prepare(
    config: Config, folder: RunFolder, scratch: Path, trains: bool, checks_disk: bool = True
) -> Prepared:
    engine, kind = config.engine, config.engine.kind
    check_tracking(config.tracking)
    if engine.package and not importlib.util.find_spec(engine.package):
        if engine.package == "vllm":  # Which extra has it depends on the hardware.
            raise ConfigError(f"{missing_vllm()}\nOr use engine=transformers.")
        raise ConfigError(missing_extra(engine.package, engine.package))
    try:
        sources = env_sources(config, trains, _split_defaults(folder))
    except LoadError as error:
        raise ConfigError(str(error)) from error
    check_teacher(config.model.warm_start)
    if engine.is_outside:
        engine = with_server(engine, config.model.name, next(iter(sources.values()))[0])
    elif kind.is_hosted:
        engine = with_tinker(config)
    model = None
    envs = RunEnvs(config, sources, scratch if kind.exact_tokens else None)
    await envs.set_up(only_shipped=True)
    if kind.exact_tokens:
        checkpoint = folder.checkpoint if kind.holds_weights else None
        if not kind.holds_weights and config.model.name is None:
            raise ConfigError(f"engine={engine.backend} needs model=NAME, for its tokenizer")
        with waiting_for(lambda: "the model's config and tokenizer"):
            model = find_model(config.model, checkpoint, scratch)
        if kind.holds_weights:
            check_loadable(model)
        engine = with_context_length(engine, model.context_length)
        if engine.context_length and kind.holds_weights and not checkpoint:
            check_teachers_data(config.model.warm_start, model.bridge, engine.context_length)

    await envs.set_up(only_shipped=False)
    feed, parser = envs.feed, envs.fit_to(model, engine.context_length)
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
        envs=envs.plans,
        trains=trains,
        reasoning=None if model else _reasoning(feed.sources[0].env.config),
        env_has_own_parser=not type(get_parser(parser)).__module__.startswith("parsers."),
        user_tools=cloudpickle.dumps(user_tools()) if user_tools() else None,
        overlay=add_requirements(config.run.requirements),
    )
    if model and kind.holds_weights and not folder.checkpoint:
        plan, model = with_weights_to_load(plan, model, config.model)
    plan = await with_teacher(plan, model)
    if checks_disk:
        check_disk_room(plan, folder, config.eval.keep_best)
    return Prepared(_with_roles_needed(with_routing(plan, config, model)), model, feed)


def _split_defaults(folder: RunFolder) -> dict[str, Any]:
    """A job that trains on nothing has no reason to hold rows out."""
    share = {} if folder.job in ("train", "serve") else {"eval_share": 0}
    return {"held_out_by": folder.held_out_by, **share}


def _with_roles_needed(plan: Plan) -> Plan:
    """A job asks for no node and no GPU that it would not use."""
    cluster, engine, train = plan.cluster, plan.engine, plan.train
    if not engine.kind.holds_weights:
        cluster = cluster.model_copy(update={"engine_resource": None, "trainer_resource": None})
        engine, train = engine.model_copy(update={"gpus": 0}), train.model_copy(update={"gpus": 0})
    elif not plan.trains:
        # Only a model from scratch or a warm start needs a trainer, which makes the weights.
        cluster = cluster.model_copy(update={"trainer_resource": cluster.engine_resource})
        one_rank = {"gpus": 0, "ranks": 1, "sequence_parallel": 1, "offload_optimizer": False}
        train = train.model_copy(update=one_rank | {"lora_rank": None})
    return replace(plan, cluster=cluster, engine=engine, train=train)


def _reasoning(env_config: Any) -> ReasoningConfig:
    try:
        return ReasoningConfig.from_env_config(env_config)
    except ValueError as error:
        raise ConfigError(f"env.reasoning_effort: {error}") from None


def with_context_length(engine: EngineConfig, limit: int | None) -> EngineConfig:
    asked = engine.context_length
    if asked and limit and asked > limit:
        raise ConfigError(f"engine.context_length={asked} is beyond the model's {limit} positions")
    if asked:
        return engine
    if not limit:
        raise ConfigError("the model states no context length, so set engine.context_length")
    engine = engine.model_copy(update={"context_length": limit})
    engine.model_fields_set.remove("context_length")  # So the memory plan may still lower it.
    return engine
