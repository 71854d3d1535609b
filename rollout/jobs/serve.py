"""The `serve` job: send scored groups to an Atropos run-api, for an external trainer."""

import asyncio
import logging
from collections import Counter
from contextlib import AsyncExitStack

from environments.atropos.run_api import POLL_SECONDS, RunApiFeeder
from environments.data.jsonl import ResultLog
from environments.scheduling.groups import RolloutGroup
from environments.scheduling.scheduler import Batch, OutOfTasks
from rollout.config.schema import Config
from rollout.jobs.base import Job, Running
from rollout.jobs.evaluation import evaluate
from rollout.preflight.prepare import Prepared
from rollout.reporting.metrics import batch_metrics
from rollout.reporting.progress import step_line
from rollout.storage.run_folder import RunFolder

log = logging.getLogger(__name__)


class Serving(Job):
    name = "serve"

    def __init__(self, config: Config, folder: RunFolder, prepared: Prepared) -> None:
        super().__init__(config, folder, prepared)
        self._settings = self.feed.sources[0].env.config
        self._feeders = [
            RunApiFeeder(
                self._settings.rollout_server_url,
                source.env.config.wandb_name or source.name,
                config.rollout.group_size,
                source.env.config.max_token_length,
                source.env.config.inference_weight * source.weight,
                source.env.config.min_batch_allocation,
            )
            for source in self.feed.sources
        ]
        self._sent_log = ResultLog(folder.path / "sent.jsonl")
        self._sent = {entry["group_id"] for entry in self._sent_log}
        self._unsent: Counter[str] = Counter()
        if not config.engine.kind.exact_tokens:
            log.warning("engine=openai gives placeholder tokens, from which no trainer can learn.")
        elif not config.engine.kind.is_external:
            log.warning("The cluster's engines never get the trainer's weights. See engine=remote.")

    def has_work(self) -> bool:
        return True  # Only the run-api knows.

    async def work(self, running: Running) -> None:
        self._sent_log.mend()
        async with AsyncExitStack() as stack:
            pairs = zip(self._feeders, self.feed.sources, strict=True)
            feeders = [feeder for feeder, source in pairs if source.weight]
            for feeder in feeders:
                stack.push_async_callback(feeder.close)
                await feeder.register()
            await self._feed_until_done(running, feeders[0])

    def conclude(self) -> str:
        reasons = "".join(f"\n{count} were not sent: {why}." for why, count in self._unsent.items())
        return (
            f"{len(self._sent)} groups were sent to {self._settings.rollout_server_url}.{reasons}"
        )

    async def _feed_until_done(self, running: Running, feeder: RunApiFeeder) -> None:
        settings, trainer = self._settings, feeder.registration
        last_step = settings.total_steps if settings.total_steps >= 0 else trainer.num_steps
        step, batch = (await feeder.status())["current_step"], Batch()
        while step < last_step:
            status = await feeder.status()
            capacity = feeder.capacity(status, settings.max_batches_offpolicy)
            if status["current_step"] > step:
                await self._record(running, batch, step, status["current_step"], last_step)
                step, batch = status["current_step"], Batch()
            elif rollout := await self._next(running, capacity):
                (batch.groups if await self._send(rollout) else batch.dropped).append(rollout)
                running.runtime.dispatcher.forget([rollout.id])
            else:
                await asyncio.sleep(POLL_SECONDS)

    async def _next(self, running: Running, capacity: float) -> RolloutGroup | None:
        """Returns the next finished group, or None if the queue is full or no item is available."""
        wanted = int(min(capacity, self.config.rollout.max_episodes))
        try:
            return await running.scheduler.next_finished(wanted, self._sent) if wanted else None
        except OutOfTasks:
            return None

    async def _send(self, rollout: RolloutGroup) -> bool:
        distinct = self.feed.sources[rollout.task.env].env.config.ensure_scores_are_not_same
        sent = False
        for group in rollout.data:
            uniform = distinct and len(set(group["scores"])) == 1
            reason = "their scores were all alike" if uniform else None
            if reason := reason or await self._feeders[rollout.task.env].send(group):
                if not self._unsent[reason] and not uniform:
                    log.warning(f"A group was not sent: {reason}")
                self._unsent[reason] += 1
            sent |= not reason
        if sent:
            self._sent.add(rollout.id)
            self._sent_log.append({"group_id": rollout.id})
        return sent

    async def _record(
        self, running: Running, batch: Batch, before: int, step: int, last_step: int
    ) -> None:
        metrics = await running.env_metrics() | batch_metrics(batch, running.env_names)
        every = self._settings.steps_per_eval
        if every > 0 and step // every > before // every:
            at_once = self._settings.max_eval_workers
            metrics = await evaluate(running, self.feed, at_once, step) | metrics
        metrics |= {"step": step, "serve/last_step": last_step}
        await running.record(metrics, batch)
        log.info(step_line(metrics, last_step))
