"""When a worker saves a snapshot, and how it finds one. A failure costs only the snapshot."""

import logging
import time
from collections.abc import Awaitable, Callable
from functools import cache

from actors.episodes.request import Order
from actors.plan import SnapshotPlan
from actors.rpc.handle import ActorDied, ClusterError
from actors.rpc.registry import Directory
from environments.episode.snapshot import Snapshot, decode, encode
from environments.outcome import Scored

log = logging.getLogger(__name__)

LOAD_TRIES = 3


class Snapshots:
    """One worker's."""

    def __init__(self, plan: SnapshotPlan, directory: Directory) -> None:
        self.plan, self._directory = plan, directory
        self.latest_cost = 0.0
        """In seconds. An episode that has not saved yet goes by it."""

    async def load(self, order: Order) -> Snapshot | Scored | None:
        for _ in range(LOAD_TRIES if order.resumes else 0):
            try:
                (keeper, *_) = await self._directory.wait_for("snapshot keeper")
                data = await keeper.call("load", order.episode_id)
                return decode(data, order.task) if data else None
            except ActorDied:
                continue
            except ClusterError as error:
                _warn(f"A snapshot could not be read: {type(error.__cause__ or error).__name__}")
        return None

    async def store(self, order: Order, saved: Snapshot | Scored) -> bool:
        try:
            for keeper in self._directory.at_work("snapshot keeper"):
                data = encode(saved, order.task)
                await keeper.call("save", order.episode_id, saved.newest_version, data)
                return True
        except ClusterError as error:
            if isinstance(cause := error.__cause__, OSError):
                _warn(f"A snapshot could not be stored: {cause.strerror or type(cause).__name__}")
        return False


class Pace:
    """One episode's. It saves every so many turns, or less often if that would cost too much."""

    def __init__(self, snapshots: Snapshots, turn: int) -> None:
        self._snapshots = snapshots
        self._turn, self._since = turn, time.monotonic()
        self._cost: float | None = None

    def is_due(self, turn: int) -> bool:
        plan = self._snapshots.plan
        cost = self._snapshots.latest_cost if self._cost is None else self._cost
        played = time.monotonic() - self._since
        return turn - self._turn >= plan.turns and cost <= plan.time_share * (played + cost)

    async def timed(self, turn: int, save: Callable[[], Awaitable[bool]]) -> bool:
        began = time.monotonic()
        saved = await save()
        self._turn, self._since = turn, time.monotonic()
        self._cost = self._snapshots.latest_cost = self._since - began
        return saved


@cache
def _warn(message: str) -> None:
    log.warning(message)
