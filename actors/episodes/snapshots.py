"""Decides when a worker saves a snapshot, and loads it again. A failure loses only the snapshot."""

import logging
import time
from collections.abc import Awaitable, Callable
from functools import lru_cache

from actors.episodes.request import EpisodeRequest
from actors.episodes.sandbox_host import RemoteWorkspace
from actors.episodes.snapshot_keeper import SnapshotKeeper
from actors.plan import SnapshotPlan
from actors.rpc.handle import ActorDied, ClusterError
from actors.rpc.registry import Registry
from environments.episode.snapshot import Snapshot, decode, encode
from environments.outcome import Scored
from sandboxes.interface import SandboxError

log = logging.getLogger(__name__)

LOAD_TRIES = 3


class Snapshots:
    """Stores and loads one worker's snapshots through the snapshot keeper."""

    def __init__(self, plan: SnapshotPlan, registry: Registry) -> None:
        self.plan, self._registry = plan, registry
        self.latest_cost = 0.0
        """The last save took this many seconds. It is the estimate for an episode's first save."""

    async def load(self, request: EpisodeRequest) -> Snapshot | Scored | None:
        for _ in range(LOAD_TRIES if request.resumes else 0):
            try:
                (keeper, *_) = await self._registry.wait_for("snapshot keeper")
                data = await keeper.call(SnapshotKeeper.load, request.episode_id)
                return decode(data, request.task) if data else None
            except ActorDied:
                continue
            except ClusterError as error:
                _warn(f"A snapshot could not be read: {type(error.__cause__ or error).__name__}")
        return None

    async def save_sandbox(self, workspace: RemoteWorkspace) -> bytes | None:
        return await save_sandbox(workspace, self.plan.max_bytes)

    async def store(self, request: EpisodeRequest, saved: Snapshot | Scored) -> bool:
        try:
            for keeper in self._registry.ready("snapshot keeper"):
                data, version = encode(saved, request.task), saved.newest_version
                await keeper.call(SnapshotKeeper.save, request.episode_id, version, data)
                return True
        except ClusterError as error:
            if isinstance(cause := error.__cause__, OSError):
                _warn(f"A snapshot could not be stored: {cause.strerror or type(cause).__name__}")
        except (TypeError, ValueError, RecursionError) as error:  # Of `info` or `state`.
            _warn(f"A snapshot could not be written as JSON: {type(error).__name__}: {error}"[:200])
        return False


class SnapshotSchedule:
    """An episode saves every `plan.turns` turns, or less often if that would take too long."""

    def __init__(self, snapshots: Snapshots, turn: int) -> None:
        self._snapshots = snapshots
        self._turn, self._since = turn, time.monotonic()
        self._cost: float | None = None

    def is_due(self, turn: int) -> bool:
        plan = self._snapshots.plan
        cost = self._snapshots.latest_cost if self._cost is None else self._cost
        elapsed = time.monotonic() - self._since
        return turn - self._turn >= plan.turns and cost <= plan.time_share * (elapsed + cost)

    async def timed(self, turn: int, save: Callable[[], Awaitable[bool]]) -> bool:
        began = time.monotonic()
        saved = await save()
        self._turn, self._since = turn, time.monotonic()
        self._cost = self._snapshots.latest_cost = self._since - began
        return saved


async def save_sandbox(workspace: RemoteWorkspace, max_bytes: int) -> bytes | None:
    """The policy's files may be why it fails. A real fault shows again in the next call."""
    try:
        return await workspace.save(max_bytes)
    except (SandboxError, OSError) as error:
        _warn(f"A sandbox could not be saved: {str(error).partition(': ')[2] or error}"[:200])
        return None


@lru_cache(100)
def _warn(message: str) -> None:
    log.warning(message)
