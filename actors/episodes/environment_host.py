"""Hosts environments that run their own episodes, and gives them the cluster as their model."""

import asyncio
import logging
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from actors.episodes.parcels import Parcel
from actors.episodes.replicas import Replicas
from actors.episodes.stage_clock import StageClocks
from actors.plan import Plan
from actors.rpc.status import Status
from environments.atropos.collected import as_groups, episodes_of, left_out_of, made_exact
from environments.atropos.group_shapes import Group
from environments.episode import workspaces
from environments.episode.items import PickledItem, pickled
from environments.episode.policy_time import Deadline, below
from environments.models.managed_server import AppendOnlyServer
from environments.models.manager import Episode
from environments.outcome import EpisodeLost, Lost
from environments.scheduling.groups import Collected
from environments.scheduling.local import collect, drawn_tools
from environments.token_arrays import as_array, converted

log = logging.getLogger(__name__)

_BACKLOG = "the backlog of collect_trajectories"
_servers: ContextVar[list[Any]] = ContextVar("servers")
_env: ContextVar[Any] = ContextVar("env")


class EnvironmentHost(Replicas):
    def __init__(self) -> None:
        super().__init__()
        self._clocks = StageClocks()
        self._warned: set[tuple[int, str]] = set()
        self._trains = False

    async def start(self, plan: Plan) -> None:
        await super().start(plan)
        self._trains = plan.trains
        timeout = max(env.terminal_timeout for env in plan.envs)
        workspaces.configure(plan.sandbox, timeout)
        for env in self._envs:  # Atropos learns it from the trainer.
            if env.max_token_len < 0:
                env.max_token_len = plan.engine.context_length or -1

    async def collect(self, index: int, item: Parcel, timeout: float) -> Collected:
        with self._meter.working(), self._clocks.episode() as clock:
            clock.enter("collect_trajectories")
            return await self._collect(index, PickledItem(await item.read()), timeout)

    async def evaluate(self, index: int) -> tuple[dict[str, float], list[Any]]:
        """Runs the environment's own `evaluate`, and returns the metrics and samples it logs."""
        from environments.atropos.hosted import take_report

        _env.set(env := self._envs[index])
        with self._meter.working():
            await env.evaluate()
        samples, env.reported_samples = env.reported_samples, []
        return await take_report(env), samples

    async def status(self) -> Status:
        return replace(await super().status(), waits=self._clocks.waits())

    async def close(self) -> None:
        await asyncio.to_thread(workspaces.close_all)
        await super().close()

    async def _collect(self, index: int, item: PickledItem, timeout: float) -> Collected:
        from environments.atropos.hosted import is_agent_env

        env, servers = self._envs[index], list[Any]()
        _servers.set(servers)
        _env.set(env)
        try:
            async with asyncio.timeout(timeout):
                with below(Deadline(timeout, "rollout.episode_timeout")):
                    returned, backlog = await collect(env, item.load("collect_trajectories"))
                await env.cleanup()
            pickled_backlog = [pickled(each, "item", _BACKLOG) for each in backlog]
            nodes = [node for server in servers for node in getattr(server, "sampled_nodes", ())]
            groups, refused = self._made_exact(index, as_groups(returned), nodes)
        except Exception as error:
            lost = error.lost if isinstance(error, EpisodeLost) else Lost.to(error, "agent")
            return Collected(lost=[lost] * env.config.group_size)
        finally:
            self._work[index] += 1
        # The agent base class leaves out the episodes that it loses, and logs why.
        short = env.config.group_size - len(episodes_of(groups[0])) if len(groups) == 1 else 0
        left_out = Lost("agent", "collect_trajectories left the episode out of its group")
        missing = [left_out] * short if is_agent_env(env) else []
        if self._trains:
            groups = [converted(group, as_array) for group in groups]
        return Collected(groups, refused + missing, pickled_backlog, drawn_tools.get() or [])

    def _made_exact(
        self, index: int, returned: list[Group], nodes: list[Any]
    ) -> tuple[list[Group], list[Lost]]:
        """One group that is refused does not cost the others of its item."""
        env, groups, refused = self._envs[index], [], []
        for group in returned:
            try:
                groups.append(made_exact(group, nodes, env.tokenizer if nodes else None))
            except ValueError as error:
                refused += [Lost.to(error, "agent")] * len(group["tokens"])
        for kind, warning in (each for group in groups for each in left_out_of(group).items()):
            if (index, kind) not in self._warned:
                self._warned.add((index, kind))
                log.warning(f"{type(env).__name__} {warning}")
        return groups, refused

    def _opened(self, server: Episode) -> None:
        from environments.atropos.hosted import is_agent_env

        _servers.get([]).append(server)
        if isinstance(server, AppendOnlyServer):
            # Atropos's environments put `reasoning_content` back before the content.
            server.repeats_thought = is_agent_env(_env.get(None))
