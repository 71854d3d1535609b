"""Takes training batches from an Atropos run-api, in place of the scheduler's."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from actors.runtime import Runtime
from environments.atropos.collected import episodes_of
from environments.atropos.run_api import RunApiBatches
from environments.scheduling.groups import RolloutGroup
from environments.scheduling.scheduler import Batch
from environments.task import Task
from parsers.masks import PLACEHOLDER
from rollout.config.schema import Config
from rollout.errors import RunError
from rollout.storage.run_folder import RunFolder

log = logging.getLogger(__name__)


class RunApiSource:
    def __init__(self, batches: RunApiBatches, max_staleness: int, timeout: float) -> None:
        self._batches, self._max_staleness, self._timeout = batches, max_staleness, timeout

    async def next_batch(self, version: int) -> Batch:
        """Waits for a batch to train on. `version` is the trainer's current policy version."""
        batch = Batch()
        while not batch.groups:
            try:
                groups = await asyncio.wait_for(self._batches.next_batch(), self._timeout)
            except TimeoutError:
                limit = f"{self._timeout:g} s (rollout.episode_timeout)"
                raise RunError(f"the run-api had no complete batch for {limit}") from None
            for group in groups:
                marks = group.get("group_overrides", {})
                if marks.get(PLACEHOLDER) or "inference_logprobs" not in group:
                    raise RunError(
                        "a group from the run-api has placeholder tokens or no inference_logprobs, "
                        "so it cannot be trained on. Its sender must sample from this run's "
                        "/generate, with server_type=sglang"
                    )
                # Senders number their groups alike, so their ids are not unique in this run.
                name = f"step-{version + 1}-{len(batch.groups) + len(batch.dropped)}"
                sent_as = {"sent_as": marks["group_id"]} if "group_id" in marks else {}
                group["group_overrides"] = marks | sent_as | {"group_id": name}
                rollout = RolloutGroup(name, Task(None), [group], episodes_of(group))
                (batch.dropped if self._too_old(rollout, version) else batch.groups).append(rollout)
        return batch

    def _too_old(self, rollout: RolloutGroup, version: int) -> bool:
        """Also rejects versions newer than the trainer's: a resume undid their steps."""
        sampled_by = (episode.oldest_version for episode in rollout.scored)
        return any(not 0 <= version - v <= self._max_staleness for v in sampled_by if v is not None)


@asynccontextmanager
async def open_run_api(
    config: Config, runtime: Runtime, folder: RunFolder
) -> AsyncIterator[RunApiSource]:
    settings = config.run_api
    assert settings.url and runtime.plan.engine.context_length
    batches = RunApiBatches(
        settings.url,
        batch_size=config.rollout.group_size * config.rollout.groups_per_step,
        max_token_len=runtime.plan.engine.context_length + 1,  # Senders keep below it.
        checkpoint_dir=str(folder.path),
        checkpoint_interval=config.train.checkpoint_every,
        wandb_project=config.tracking.project or "rollout-cluster",
        wandb_group=folder.id,
    )
    try:
        await batches.register(runtime.trainer.version, config.train.steps)
        address = f"http://{settings.host}:{settings.port}"
        log.info(f"Taking batches from {settings.url}. Senders sample from {address}/generate.")
        yield RunApiSource(batches, settings.max_staleness, config.rollout.episode_timeout)
    finally:
        await batches.close()
