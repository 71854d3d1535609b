"""Starts a run's actors in parallel, replaces those that die, and stops them when the run ends."""

import asyncio
import logging
import pkgutil
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from actors.cluster.nodes import NodeRequests
from actors.cluster.placement import layouts, place
from actors.engines.own_weights import with_loadable_weights
from actors.engines.teachers import Teachers
from actors.episodes.dispatcher import Dispatcher
from actors.episodes.replicas import Replicas, Report, States
from actors.episodes.sandbox_host import SandboxHost
from actors.plan import Plan
from actors.roles import LISTENERS, Roles, SavedReplicas
from actors.rpc.handle import ActorDied, Handle, T
from actors.rpc.registry import Role, Subscriber
from actors.supervision.activity import Activity
from actors.supervision.actor_group import ActorGroup
from actors.supervision.gauges import Gauges
from actors.supervision.supervisor import Supervisor
from actors.trainer.gap_causes import warn_of_merging
from actors.trainer.recovery import Client, FaultTolerantTrainer, Restore
from actors.trainer.turns import Turns
from environments.episode.user_code import cancel

log = logging.getLogger(__name__)

FRESH_STATUS_SECONDS = 1
HOSTS: tuple[Role, ...] = ("reward actor", "environment")
"""The roles that hold replicas of the environments."""
STARTING = {
    "engine": "the engines (start and first weights)",
    "reward actor": "the reward actors (the environment's setup)",
}


class Runtime:
    def __init__(
        self, plan: Plan, episode_timeout: float, requests: NodeRequests | None = None
    ) -> None:
        self.plan = plan = with_loadable_weights(plan)
        self.activity, self.gauges = Activity(), Gauges(plan.run_id)
        self._trainer: FaultTolerantTrainer | None = None
        self._turns = Turns(plan) if plan.cluster.colocate else None
        self._groups: dict[Role, ActorGroup] = {}
        self.saved_replicas: SavedReplicas = {}
        self._open = False
        self._deaths_reported = 0
        self._metrics_since = time.time()
        self.dispatcher = Dispatcher(self._groups, episode_timeout, self.activity)
        self.teachers = Teachers(lambda: self._groups["teacher"].ready)
        self._layouts = layouts(plan)
        self._supervisor = Supervisor(
            self._groups, self._layouts, plan.cluster, self.activity, self.gauges, requests
        )

    @property
    def trainer(self) -> FaultTolerantTrainer:
        assert self._trainer, "only a run that sends weights to its engines has a trainer"
        return self._trainer

    async def start(self, restore: Restore, version: int = 0) -> None:
        """Starts every actor. The trainer is restored to `version` while the others start."""
        plan, gpus_taken = self.plan, {}
        if not (plan.engine.is_outside or plan.own_weights):
            warn_of_merging(plan)
            self._trainer = FaultTolerantTrainer(
                self._new_trainer, restore, version, self.activity, self._turns
            )
            assert self._trainer.client
            gpus_taken = await self._trainer.client.gpus_taken()
        roles = Roles(
            plan, self._trainer, self.dispatcher.saved_episodes, version, self.saved_replicas
        )
        callbacks = self._changed, self.activity.record
        for layout in self._layouts:
            for role in layout.counts:
                self._groups[role] = ActorGroup(roles.spec(role, layout), plan.cluster, *callbacks)
        await self._supervisor.assign(gpus_taken)
        trainer_start = [self._trainer.start()] if self._trainer else []
        await _all(self._supervisor.await_start(gpus_taken), *trainer_start)
        if self._trainer and not plan.trains:
            await self._trainer.release_ranks()
        self._open = True
        self._publish_membership()
        await self.metrics()  # The start's own time belongs to no step.

    def still_starting(self) -> str:
        """Describes what `start` is waiting for. Another thread may call this."""
        roles = [role for role, group in list(self._groups.items()) if group.is_starting]
        waits = [STARTING.get(role, f"the {role}s") for role in roles]
        if self._trainer and not self._trainer.is_restored:
            waits.insert(0, "the trainer (download, load and warm start)")
        return ", ".join(waits) or "Ray to place the actors"

    async def supervised(self, work: Awaitable[T]) -> T:
        """Replaces dead actors while `work` runs, and cancels it if a role cannot be filled."""
        working = asyncio.ensure_future(work)
        await _all(working, self._supervisor.run(self._loads), until=asyncio.FIRST_COMPLETED)
        return working.result()

    async def reports(self) -> list[Report]:
        """Returns what each replica's `wandb_log` has reported since the last call."""

        async def report(replica: Handle) -> list[Report]:
            with suppress(ActorDied):
                return await replica.call(Replicas.report)
            return []

        replicas = self._started(*HOSTS)
        with self.activity.driver_waits_for("wandb_log"):
            return [each for own in await asyncio.gather(*map(report, replicas)) for each in own]

    async def save_replicas(self, envs: Sequence[int], step: int) -> SavedReplicas:
        """A role whose actors have all died keeps the states that they last saved."""

        async def save(replica: Handle) -> list[States]:
            with suppress(ActorDied):
                return [await replica.call(Replicas.save_states, envs, step)]
            return []

        with self.activity.driver_waits_for("save_checkpoint"):
            for role in HOSTS:
                answers = await asyncio.gather(*map(save, self._started(role)))
                if states := [each for own in answers for each in own]:
                    self.saved_replicas[role] = states
        return dict(self.saved_replicas)

    async def metrics(self) -> dict[str, float]:
        """Returns the utilisation and cluster metrics for the time since the last call."""
        asking = (
            group.ask_status(actor, FRESH_STATUS_SECONDS)
            for role, group in self._groups.items()
            if role in ("engine", "teacher", "sandbox pool", "reward actor", "environment")
            for actor in group.ready
        )
        await asyncio.gather(*asking, return_exceptions=True)
        self.activity.note_loads(self._loads())  # A step can be shorter than the supervisor's poll.
        deaths = sum(group.deaths for group in self._groups.values())
        deaths += self._trainer.restarts if self._trainer else 0
        new_deaths, self._deaths_reported = deaths - self._deaths_reported, deaths
        started, self._metrics_since = self._metrics_since, time.time()
        return self.activity.take_metrics() | {
            "time/started": started,
            "cluster/engines": len(self._started("engine")),
            "cluster/pools": len(self._started("sandbox pool")),
            "cluster/deaths": new_deaths,
        }

    def actors_by_address(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for actor in (*self._started(*self._groups), *self._ranks()):
            names[self._supervisor.addresses.get(actor.node, actor.node)].append(actor.name)
        return names

    def trainer_is_draining(self) -> bool:
        return any(rank.node not in self._supervisor.nodes for rank in self._ranks())

    async def close(self) -> None:
        self._open = False
        # Workers close first, so that nothing leases a sandbox while the pools empty.
        if workers := self._groups.get("episode worker"):
            await workers.close()
        closing = [group.close() for group in self._groups.values()]
        closing += [self._trainer.close()] if self._trainer else []
        await asyncio.gather(*closing, self._supervisor.close(), return_exceptions=True)

    def _new_trainer(self) -> Client:
        if self._turns:
            from actors.trainer.colocated import ColocatedClient  # It brings torch.

            return ColocatedClient(self.plan, self._turns)
        return pkgutil.resolve_name(self.plan.engine.kind.trainer)(self.plan)

    def _ranks(self) -> list[Handle]:
        return self._trainer.client.ranks if self._trainer and self._trainer.client else []

    def _started(self, *roles: Role) -> list[Handle]:
        return [a for role in roles if role in self._groups for a in self._groups[role].started]

    def _changed(self, actor: Handle) -> None:
        if actor.dead:
            self.activity.forget(actor)
        if not self._open:
            return
        if actor.dead:
            for pool in self._started("sandbox pool"):
                pool.tell(SandboxHost.reclaim, actor.name)
        elif not actor.draining:
            log.info(f"{actor.name} is ready on {self._supervisor.addresses[actor.node]}.")
        self._publish_membership()
        self.dispatcher.wake()

    def _publish_membership(self) -> None:
        membership = {role: list(group.started) for role, group in self._groups.items()}
        for listener in self._started(*LISTENERS):
            listener.tell(Subscriber.update_registry, membership)

    def _loads(self) -> Mapping[str, float]:
        loads = {}
        if engines := self.activity.statuses("engine"):
            capacity = len(engines) * self.plan.engine.max_batch
            loads["engine"] = sum(status.mean_in_flight for status in engines) / capacity
        if self.plan.teacher and (teachers := self.activity.statuses("teacher")):
            # Scoring is all prefill, so a few sequences keep a teacher fully busy.
            loads["teacher"] = sum(status.busy_share for status in teachers) / len(teachers)
        if "sandbox pool" in self._groups:
            # On a node that it shares, the cores may be busy with the model.
            own_node = self.plan.cluster.sandbox_resource
            cpu = self.activity.cpu_share("sandbox pool") if own_node else 0
            loads["sandbox pool"] = max(self.dispatcher.sandbox_load(), cpu)
        return loads


@asynccontextmanager
async def launch(plan: Plan, episode_timeout: float) -> AsyncIterator[Runtime]:
    requests = NodeRequests()
    runtime = Runtime(await place(plan, requests), episode_timeout, requests)
    try:
        yield runtime
    finally:
        await runtime.close()


async def _all(*work: Awaitable[Any], until: str = asyncio.FIRST_EXCEPTION) -> None:
    """Waits, then cancels whatever still runs. Unlike a TaskGroup, it does not wrap a failure."""
    tasks = list(map(asyncio.ensure_future, work))
    try:
        done, _ = await asyncio.wait(tasks, return_when=until)
    finally:
        await cancel(tasks)
    for task in done:
        task.result()
