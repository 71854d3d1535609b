"""Starts a runtime's actors. The trainer warms up while the engines start."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from actors.runtime import Runtime
from actors.trainer.recovery import Client
from rollout.preflight.demonstrations import ask_teacher, encode_demonstrations
from rollout.preflight.model import Model
from rollout.reporting.progress import progress_bar, waiting_for
from rollout.storage.run_folder import RunFolder
from train.config import WarmStartConfig
from train.samples import Group

log = logging.getLogger(__name__)

WARM_START_LINES = 5
Batches = Callable[[int], Sequence[Group]]


async def start_actors(
    runtime: Runtime,
    model: Model | None,
    warm_start: WarmStartConfig | None,
    folder: RunFolder,
    batch: Batches | None = None,
) -> None:
    """`batch` gives the groups of an earlier step, if they are not those in the folder."""
    if runtime.plan.supervised:
        log.info("Starting the trainer.")
    else:
        log.info(f"Starting the actors, with engine={runtime.plan.engine.backend}.")
    last = folder.last_step() if runtime.plan.trains else None
    with progress_bar("Starting", total=None), waiting_for(runtime.still_starting):
        restore = partial(_restore, model, warm_start, folder, runtime.plan.seed, batch=batch)
        await runtime.start(restore, version=last["step"] if last else 0)
    for address, names in runtime.actors_by_address().items():
        log.info(f"On {address}: {', '.join(names)}")


async def _restore(
    model: Model | None,
    warm_start: WarmStartConfig | None,
    folder: RunFolder,
    seed: int,
    trainer: Client,
    version: int,
    batch: Batches | None = None,
) -> None:
    """Loads the newest checkpoint, and replays the stored batches of the steps after it."""
    assert model
    saved = folder.progress()[0]
    if folder.checkpoint:
        log.info(f"Resuming from the checkpoint of step {saved}.")
        await trainer.load_checkpoint(folder.checkpoint)
    else:
        await trainer.load_model(model.weights)
        if warm_start and warm_start.steps:
            await _warm_start(trainer, model, warm_start, seed)
    if version > saved:
        log.info(f"Taking steps {saved + 1} to {version} again, from their stored groups.")
    for step in range(saved + 1, version + 1):
        await trainer.step((batch or folder.groups)(step))


async def _warm_start(trainer: Client, model: Model, config: WarmStartConfig, seed: int) -> None:
    assert hasattr(trainer, "warm_start"), "the preflight refuses a warm start on Tinker"
    shown = ask_teacher(config, config.steps * config.batch_size, seed)
    examples = encode_demonstrations(shown, model.tokenizer, model.bridge)
    step = 0
    async for loss in trainer.warm_start(examples, config):
        step += 1
        if step % max(1, config.steps // WARM_START_LINES) == 0:
            log.info(f"warm start {step}/{config.steps}  loss {loss:.3f}")
