"""Brings a fleet to where it can train. The trainer warms up while the engines start."""

import asyncio
import logging
from collections import defaultdict

from actors.fleet import Fleet
from rollout.demonstrations import ask_teacher, encode_demonstrations
from rollout.model import Model
from rollout.progress import progress_bar
from rollout.run_folder import RunFolder
from train.config import WarmStartConfig

log = logging.getLogger(__name__)

WARM_START_LINES = 5


async def start_actors(
    fleet: Fleet, model: Model | None, warm_start: WarmStartConfig | None, folder: RunFolder
) -> None:
    async def ready_trainer() -> None:
        assert model
        await fleet.trainer.start(fleet.plan)
        if folder.checkpoint:
            log.info(f"Resuming from {folder.checkpoint}")
            await fleet.trainer.load_checkpoint(folder.checkpoint)
            return
        await fleet.trainer.load_model(model.weights)
        if warm_start and warm_start.steps:
            await _warm_start(fleet, model, warm_start)

    log.info(f"Starting the actors, with engine={fleet.plan.engine.backend}.")
    with progress_bar("Starting", total=None):
        if fleet.plan.engine.is_outside:
            await fleet.start_rollout_actors()
        else:
            await asyncio.gather(fleet.start_rollout_actors(), ready_trainer())
            await fleet.trainer.publish_weights()
            if not fleet.plan.trains:
                await fleet.end_trainer()
    actors_on = defaultdict(list)
    for name, address in (await fleet.nodes()).items():
        actors_on[address].append(name)
    for address, names in actors_on.items():
        log.info(f"On {address}: {', '.join(names)}")


async def _warm_start(fleet: Fleet, model: Model, config: WarmStartConfig) -> None:
    shown = ask_teacher(config, config.steps * config.batch_size, fleet.plan.seed)
    examples = encode_demonstrations(shown, model.tokenizer, model.bridge)
    step = 0
    async for loss in fleet.trainer.warm_start(examples, config):
        step += 1
        if step % max(1, config.steps // WARM_START_LINES) == 0:
            log.info(f"warm start {step}/{config.steps}  loss {loss:.3f}")
