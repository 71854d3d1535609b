"""Checks a supervised run, and makes its plan: trainer ranks, and no other actor."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

from actors.config import EngineConfig
from actors.plan import Plan
from environments.scheduling.tasks import TaskFeed
from parsers.registry import FALLBACK
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import check_teacher, check_teachers_data
from rollout.preflight.disk import check_disk_room
from rollout.preflight.model import as_whole_model, check_loadable, find_model
from rollout.preflight.prepare import Prepared, with_context_length
from rollout.preflight.routing import with_routing
from rollout.preflight.sft_data import SftData
from rollout.reporting.progress import waiting_for
from rollout.reporting.tracking import check_tracking
from rollout.storage.run_folder import RunFolder
from train.config import AlgorithmConfig

log = logging.getLogger(__name__)

DEFAULT_ENV = "environments.file_chores.file_chores_env"
OTHER_ROLES = ("engine", "sandbox", "episode", "reward", "parser")


@dataclass(frozen=True)
class PreparedSft(Prepared):
    data: SftData


def check_sft(config: Config) -> None:
    """Refuses the settings of RL that a user could expect to have an effect."""
    train, kind = config.train, config.engine.kind
    refusals = {
        "takes no env. Give the conversations as sft.data=FILE": config.env.source != DEFAULT_ENV,
        "needs sft.data: a file, a hub name, or a `process` run's folder": not config.sft.data,
        "takes no reward. Pick the conversations with `rollout process`": config.reward,
        "has one loss, so it takes no algorithm": config.algorithm != AlgorithmConfig(),
        "counts passes over the data in sft.epochs, not in train.epochs": train.epochs > 1,
        "takes one update a step. Set sft.batch_size, not train.minibatches": train.minibatches > 1,
        "samples nothing, so unset train.replay_routing": train.replay_routing,
        "trains on sft.data alone, so unset run_api.url": config.run_api.url,
        f"trains on its own ranks, so unset engine={config.engine.backend}": not kind.holds_weights,
    }
    for reason, applies in refusals.items():
        if applies:
            raise ConfigError(f"`rollout sft` {reason}")


def prepare_sft(config: Config, folder: RunFolder, scratch: Path, checks_disk: bool) -> PreparedSft:
    check_tracking(config.tracking)
    check_teacher(config.model.warm_start)
    with waiting_for(lambda: "the model's config and tokenizer"):
        model = find_model(config.model, folder.checkpoint, scratch)
    check_loadable(model)
    if config.model.scratch:
        log.warning("This run trains the quickstart's toy model. Give it model=NAME.")
    window = with_context_length(config.engine, model.context_length).context_length
    assert window
    data = SftData(config.sft, model.bridge, window, config.run.seed, scratch)
    if config.eval.keep_best and not data.held_out:
        raise ConfigError("eval.keep_best needs held-out conversations. Set sft.eval_data")
    if not folder.checkpoint:
        check_teachers_data(config.model.warm_start, model.bridge, window)
        model = as_whole_model(model)

    # The memory plan reads the longest sequence here. No engine rounds the weights.
    engine = EngineConfig(backend="transformers", dtype="float32", context_length=data.longest)
    unused = dict.fromkeys(["colocate", *(f"{role}_resource" for role in OTHER_ROLES)])
    plan = Plan(
        run_id=folder.id,
        seed=config.run.seed,
        cluster=config.cluster.model_copy(update=unused),
        engine=engine.model_copy(update={"replicas": 0, "gpus": 0}),
        sandbox=config.sandbox,
        train=config.train.model_copy(update={"steps": _steps(config, data), "max_staleness": 0}),
        algorithm=config.algorithm,
        model=model.files,
        template_kwargs=config.model.template_kwargs,
        parser=FALLBACK,
        envs=(),
        supervised=True,
    )
    if checks_disk:
        check_disk_room(plan, folder, config.eval.keep_best)
    return PreparedSft(with_routing(plan, config, model), model, TaskFeed([], plan.seed), data)


def _steps(config: Config, data: SftData) -> int:
    epochs, steps = config.sft.epochs, config.train.steps
    needed = math.ceil(round((epochs or 1) * data.steps_per_epoch, 6)) or 1
    if epochs and steps and steps != needed:
        raise ConfigError(
            f"sft.epochs={epochs:g} takes {needed} steps, but train.steps={steps}. "
            "Set train.steps=0 or sft.epochs=null"
        )
    return steps or needed
