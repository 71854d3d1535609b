"""`serve`: keeps a run-api's queue filled, and evaluates as its trainer advances.

Only the main loop sends, so a group that was cancelled has never been sent.
"""

import asyncio
import logging
from pathlib import Path
from typing import Any

from atroposlib.envs.base import EvalHandlingEnum

from environments.atropos.group_shapes import Group
from environments.atropos.run_api import POLL_SECONDS, RunApiFeeder
from environments.atropos.script.groups import (
    ScriptFeed,
    hand_over,
    local_scheduler,
    numbered,
    worker_limit,
)
from environments.data.jsonl import ResultLog
from environments.data.text_files import InputError
from environments.episode.user_code import cancel
from environments.scheduling.local import GroupOverdue
from environments.scheduling.scheduler import OutOfTasks

logger = logging.getLogger(__name__)

UNSENT_BEFORE_A_WARNING = 50


class _BacklogFirst(ScriptFeed):
    async def _draw(self, env: Any) -> Any:
        return env.backlog.pop() if env.backlog else await env.get_next_item()


class Serving:
    def __init__(self, env: Any) -> None:
        config = env.config
        self._env = env
        self._feeder = RunApiFeeder(
            config.rollout_server_url,
            config.wandb_name or env.name or type(env).__name__,
            config.group_size,
            config.max_token_length,
            config.inference_weight,
            config.min_batch_allocation,
        )
        self._timeout = config.worker_timeout if config.worker_timeout > 0 else None
        self._scheduler = local_scheduler(_BacklogFirst(env), self._timeout)
        self._evaluation: asyncio.Task[None] | None = None
        self._copy: ResultLog | None = None
        self._unsent = 0

    async def run(self) -> None:
        env = self._env
        try:
            await self._join()
            while True:
                env.status_dict = status = await self._feeder.status()
                await self._advance_to(status["current_step"])
                needed = self._groups_needed(status)
                if env.curr_step >= env.config.total_steps or not (needed or self._work_is_due()):
                    break
                capacity = self._feeder.capacity(status, env.config.max_batches_offpolicy)
                await self._send_next(min(needed, capacity, self._worker_limit()))
            await self._scheduler.aclose()
            if self._evaluation:
                await self._evaluation
            await env.wandb_log({})
            logger.info("The trainer has the groups for all %d steps.", env.config.total_steps)
        finally:
            await self._scheduler.aclose()
            await cancel([self._evaluation] if self._evaluation else [])
            await self._feeder.close()

    async def _join(self) -> None:
        env, config = self._env, self._env.config
        if not env._use_managed_server():
            logger.warning(
                "A server of type openai gives no tokens, so no trainer can learn from these "
                "groups. For training, set --openai.server_type to vllm or sglang."
            )
        run = await self._feeder.register()
        env.env_id, env.wandb_prepend, env.curr_step = run.env_id, run.name, run.starting_step
        env.checkpoint_dir, env.checkpoint_interval = run.checkpoint_dir, run.checkpoint_interval
        env.wandb_project, env.wandb_group = run.wandb_project, run.wandb_group
        env.max_token_len, config.batch_size = run.max_token_len, run.batch_size
        if config.total_steps < 0:
            config.total_steps = run.num_steps
        if config.total_steps < 0:
            raise InputError("neither env.total_steps nor the trainer gives a number of steps")
        if env.curr_step > 0:
            env.load_checkpoint()
        if config.data_path_to_save_groups:
            self._copy = ResultLog(numbered(Path(config.data_path_to_save_groups).expanduser()))
            self._copy.replace([])
        env.group_sink = self._send
        await env.setup_wandb()
        logger.info(
            "Serving %s as %s from step %d", config.rollout_server_url, run.name, env.curr_step
        )

    def _groups_needed(self, status: dict[str, Any]) -> int:
        config = self._env.config
        steps = config.total_steps - self._env.curr_step
        return max(0, steps * config.batch_size // config.group_size - status["self_queue_size"])

    def _work_is_due(self) -> bool:
        """Whether a step to come brings an evaluation or a checkpoint."""
        env = self._env
        periods = (env.config.steps_per_eval, env.checkpoint_interval)
        return any(_crosses(env.curr_step, env.config.total_steps, period) for period in periods)

    def _evaluating(self) -> bool:
        return self._evaluation is not None and not self._evaluation.done()

    async def _advance_to(self, step: int) -> None:
        env, before = self._env, self._env.curr_step
        if step == before:
            return
        env.curr_step = step
        logger.info("The trainer is at step %d of %d", step, env.config.total_steps)
        if _crosses(before, step, env.checkpoint_interval):
            env.save_checkpoint(step - step % env.checkpoint_interval)
        if _crosses(before, step, env.config.steps_per_eval):
            await self._start_evaluation()
        if env.items_sent_this_step >= env.config.min_items_sent_before_logging:
            env.items_sent_this_step = 0
            await env.wandb_log({})

    async def _start_evaluation(self) -> None:
        env = self._env
        if self._evaluating():
            logger.warning(
                "The last evaluation is still running, so step %d has none.", env.curr_step
            )
            return
        if env.config.eval_handling == EvalHandlingEnum.STOP_TRAIN:
            env.backlog += [task.item for task in reversed(await self._scheduler.withdraw())]
        self._evaluation = env.eval_runner = asyncio.create_task(self._evaluate())

    async def _evaluate(self) -> None:
        try:
            await self._env.evaluate()
        except Exception:
            logger.exception("The evaluation failed. Training continues.")

    def _worker_limit(self) -> int:
        env = self._env
        limit = env.max_num_workers = worker_limit(env)
        shares = {"STOP_TRAIN": 0, "LIMIT_TRAIN": env.config.eval_limit_ratio, "NONE": 1}
        return int(limit * shares[env.config.eval_handling.value]) if self._evaluating() else limit

    async def _send_next(self, wanted: float) -> None:
        """Sends the next group to finish, or returns after a poll's time if none does."""
        # Without a pause, an environment that gives nothing at once would spin.
        if self._unsent >= UNSENT_BEFORE_A_WARNING:
            await asyncio.sleep(POLL_SECONDS)
        try:
            await self._scheduler.admit(int(wanted))
        except OutOfTasks:
            return await asyncio.sleep(POLL_SECONDS)
        try:
            async with asyncio.timeout(POLL_SECONDS):  # `wait_for` can swallow a Ctrl-C.
                rollout = await self._scheduler.next_finished(0)
        except TimeoutError:
            return None
        except GroupOverdue:
            logger.warning("Dropped a group: it ran past worker_timeout, %g s.", self._timeout)
            rollout = None
        self._unsent += 1
        if rollout:
            await hand_over(self._env, rollout)
        if self._unsent == UNSENT_BEFORE_A_WARNING:
            logger.warning("The last %d items gave the trainer nothing.", self._unsent)
        await self._env.cleanup()

    async def _send(self, groups: list[Group]) -> None:
        for group in groups:
            if reason := await self._feeder.send(group):
                logger.warning("A group was not sent: %s.", reason)
                continue
            self._env.items_sent_this_step += 1
            self._unsent = 0
            if self._copy:
                self._copy.append(group)


def _crosses(before: int, after: int, period: int) -> bool:
    return period > 0 and after // period > before // period
