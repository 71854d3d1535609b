"""Tells from a job's config alone what its actors will import. A wrong guess costs only time."""

from contextlib import AbstractContextManager

from actors.cluster.connect import head_start
from actors.cluster.forking.servers import Preload, preloads
from rollout.config.schema import Config
from rollout.storage.status import Machine


def head_start_for(job: str, config: Config) -> AbstractContextManager[None]:
    return head_start(config.cluster, preloads_for(job, config))


def preloads_for(job: str, config: Config) -> list[Preload]:
    engine, machine, warm_start = config.engine, Machine.here(), config.model.warm_start
    needs_ranks = job == "train" or engine.plugin or (warm_start and warm_start.steps)
    return preloads(
        None if job == "sft" else engine,
        has_trainer=job == "sft" or bool(needs_ranks and engine.kind.holds_weights),
        takes_turns=job == "train" and not (config.train.max_staleness or config.run_api.url),
        has_gpus=bool(engine.gpus or config.train.gpus or (machine and machine.gpus)),
    )
