"""A simulation: the real scheduler, dispatcher and run folder, before 1,024 simulated engines.

Requests and outcomes are really pickled, and every batch is really stored, pickled for the ranks
and summed up. Ray's own cost for a call is left out.
"""

import asyncio
import io
import pickle
import time
from contextlib import aclosing
from itertools import count
from pathlib import Path
from types import MethodType, SimpleNamespace
from typing import Any

import cloudpickle
from atroposlib.envs.base import BaseEnv

from actors.episodes.dispatcher import Dispatcher
from actors.rpc.batching import pickled_call
from actors.rpc.handle import Handle, Method, Ts
from actors.rpc.registry import Role
from actors.supervision.activity import Activity
from actors.supervision.actor_group import ActorGroup
from actors.trainer.shared_batch import for_ranks
from actors.worker_process import collect_garbage_as_the_heap_grows
from benchmarks.report import Options
from benchmarks.simulated_engines import SLOTS, SimulatedEngines, episode_of
from environments.episode.user_code import cancel
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.config import RolloutConfig
from environments.scheduling.scheduler import Batch, Scheduler
from environments.scheduling.tasks import Source, TaskFeed
from environments.task import Task
from environments.token_arrays import as_array
from rollout.reporting.metrics import batch_metrics, staleness_metrics
from rollout.storage.run_folder import RunFolder
from sandboxes.temporary import temporary_folder

ENGINES, IN_FLIGHT, POOL_CAPACITY, TOKENS = 1024, 100_000, 256, 2048
GROUP_SIZE, STALENESS, STEP_SECONDS = 8, 60, 0.5
"""With much less staleness, the wait for a batch's slowest episode leaves fewer in flight."""
WARM_UP_SECONDS, TIMED_SECONDS = 120, 60
LEAST_BUSY, LEAST_GROUPS = 0.95, 250
PARTS = ("storing", "sharing", "metrics", "the simulation itself")


class Members(SimpleNamespace):
    ready = ActorGroup.ready


def scheduler_before(engines: SimulatedEngines, size: int, in_flight: int) -> Scheduler:
    """For every two engines there is a pool, a worker and a group in each batch."""
    answer = cloudpickle.dumps((episode_of(TOKENS).converted(as_array), None))

    async def exchange(method: str, args: Any) -> Any:
        pickled_call(method, args)
        await engines.start(args[0].engine)
        return pickle.loads(answer)[0]

    class Worker(Handle):
        async def call(self, method: Method[*Ts, Any], *args: *Ts, timeout: float = 0) -> Any:
            return await self.wait(exchange(method.__name__, args), method.__name__, timeout)

    def group_of(role: Role, actors: int, kind: type[Handle] = Handle) -> Any:
        started = [kind(f"{role} {n}", None, 3600, str(n), POOL_CAPACITY) for n in range(actors)]
        return Members(started=started)

    groups: dict[Role, Any] = {
        "engine": group_of("engine", size),
        "sandbox pool": group_of("sandbox pool", size // 2),
        "episode worker": group_of("episode worker", size // 2, Worker),
    }
    items = count()

    async def get_next_item() -> int:
        return next(items)

    env: Any = SimpleNamespace(
        get_next_item=get_next_item,
        make_task=lambda item: Task(item, [{"role": "user", "content": "word " * 500}]),
    )
    env.postprocess_histories = MethodType(BaseEnv.postprocess_histories, env)
    config = RolloutConfig(group_size=GROUP_SIZE, groups_per_step=size // 2, max_episodes=in_flight)
    scheduler = Scheduler(Dispatcher(groups, 3600, Activity()), TaskFeed([Source("", env)]), config)
    scheduler.algorithm = Algorithm()
    return scheduler


async def simulate(folder: RunFolder, size: int = ENGINES, speed: float = 1) -> bool:
    """Times whole steps, and returns whether both targets were met."""
    in_flight = IN_FLIGHT * size // ENGINES
    engines = SimulatedEngines([f"engine {index}" for index in range(size)], speed, in_flight)

    object_store = io.BytesIO()

    def put(batch: Batch) -> None:
        """As Ray does, it copies the arrays straight into memory that is used again."""
        object_store.seek(0)
        buffers: list[pickle.PickleBuffer] = []
        object_store.write(cloudpickle.dumps(for_ranks(batch.data), 5, buffers.append))
        object_store.writelines(buffers)

    async def step(batch: Batch) -> None:
        await asyncio.to_thread(engines.timed, "sharing", put, batch)
        await asyncio.sleep(STEP_SECONDS / speed)

    async def train(scheduler: Scheduler, seconds: float) -> int:
        groups, clock = 0, asyncio.get_running_loop().time
        end = clock() + seconds / speed
        while clock() < end:
            batch = await scheduler.next_batch(STALENESS)
            storing = asyncio.to_thread(engines.timed, "storing", folder.add_groups, 1, batch.data)
            await asyncio.gather(storing, step(batch))
            engines.timed("metrics", batch_metrics, batch)
            engines.timed("metrics", staleness_metrics, batch, 0)
            groups += len(batch.groups)
        return groups

    running = asyncio.create_task(engines.run())
    async with aclosing(scheduler_before(engines, size, in_flight)) as scheduler:
        await train(scheduler, WARM_UP_SECONDS)
        engines.sums.clear()
        began = time.process_time_ns()
        groups = await train(scheduler, TIMED_SECONDS)
        cpu, sums = time.process_time_ns() - began, engines.sums.copy()
        await cancel([running])
    busy = sums["taken"] / sums["time"] / (size * SLOTS)
    # Working off a backlog does not count.
    rate = 1e9 * min(groups, sums["ended"] / GROUP_SIZE) / sums["time"]
    parts = {"episodes": cpu - sum(sums[part] for part in PARTS)} | {p: sums[p] for p in PARTS}
    print(
        f"Simulation: {size} engines {busy:.1%} busy, "
        f"{sums['in flight'] / sums['time']:.0f} episodes in flight, "
        f"{rate:.0f} groups trained a second, the driver's core {cpu / sums['time']:.0%} busy.\n"
        f"  CPU for a group: {cpu / groups / 1e6:.1f} ms: "
        + ", ".join(f"{part} {spent / groups / 1e6:.2f}" for part, spent in parts.items()),
        flush=True,
    )
    return busy >= LEAST_BUSY and rate >= LEAST_GROUPS


def main() -> None:
    options = Options.parse()
    collect_garbage_as_the_heap_grows()
    with temporary_folder("bench") as path:
        folder = RunFolder(Path(path))
        if options.smoke:
            asyncio.run(simulate(folder, size=4, speed=100))
            return
        rounds = [asyncio.run(simulate(folder)) for _ in range(options.rounds_or(3))]
        if not all(rounds):
            raise SystemExit(
                f"The engines were less than {LEAST_BUSY:.0%} busy, "
                f"or fewer than {LEAST_GROUPS} groups were trained a second."
            )


if __name__ == "__main__":
    main()
