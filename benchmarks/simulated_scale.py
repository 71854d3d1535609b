"""A simulation: the real scheduler, dispatcher and run folder, before 256 simulated engines.

An engine has 64 slots, and is as busy as the share of them that is taken. An episode has four
turns, each of which holds a slot and then waits for a tool. Requests and outcomes are really
pickled, and every batch is really stored. The second run has engines four times as fast.
"""

import asyncio
import pickle
import random
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cloudpickle

from actors.episodes.dispatcher import Dispatcher
from actors.episodes.request import EpisodeRequest
from actors.rpc.handle import Handle, Method, Ts
from actors.rpc.registry import Role
from actors.supervision.activity import Activity
from actors.worker_process import collect_garbage_less_often
from benchmarks.report import Options
from environments.outcome import Scored, TokenSequence
from environments.scheduling.config import RolloutConfig
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import Source, TaskFeed
from environments.task import Task
from rollout.reporting.metrics import batch_metrics
from rollout.storage.run_folder import RunFolder
from sandboxes.temporary import temporary_folder

ENGINES, SLOTS, POOLS, IN_FLIGHT = 256, 64, 100, 20_000
TURNS, REPLY_SECONDS, TOOL_SECONDS, SIGMA = 4, 8.0, 0.5, 0.4
"""Both times are log-normal, with these medians."""
TOKENS, SAMPLED = 2048, 1024
GROUPS, GROUP_SIZE, STALENESS, STEP_SECONDS = 128, 8, 60, 0.5
"""With much less staleness, the wait for a batch's slowest episode leaves fewer in flight."""
WARM_UP_SECONDS, TIMED_SECONDS = 60, 40
TARGET = 0.95


class Simulation:
    def __init__(self, speed: float) -> None:
        self.speed, self._rng = speed, random.Random(0)
        self._slots = {f"engine {index}": asyncio.Semaphore(SLOTS) for index in range(ENGINES)}
        self.taken = self.in_flight = 0
        self.sums: Counter[str] = Counter()
        self._since = time.monotonic()
        tokens = [self._rng.randrange(150_000) for _ in range(TOKENS)]
        logprobs = [1.0] * (TOKENS - SAMPLED) + [-self._rng.random() for _ in range(SAMPLED)]
        masks = [-100] * (TOKENS - SAMPLED) + tokens[-SAMPLED:]
        messages = [{"role": "assistant", "content": "word " * (TOKENS // 8)}] * 8
        sequence = TokenSequence(tokens, masks, logprobs, messages, 1.0, [[0, 0]])
        self._outcome = pickle.dumps(Scored(1.0, [sequence], TURNS, False, 0, 0))

    async def run(self, request: EpisodeRequest) -> Scored:
        with self.cpu_of("pickling"):
            cloudpickle.dumps(request)
        self._change(in_flight=1)
        for _ in range(TURNS):
            async with self._slots[str(request.engine)]:
                self._change(taken=1)
                await self._sleep(REPLY_SECONDS)
                self._change(taken=-1)
            await self._sleep(TOOL_SECONDS)
        self._change(in_flight=-1)
        self.sums["episodes"] += 1
        with self.cpu_of("pickling"):
            return pickle.loads(self._outcome)

    @contextmanager
    def cpu_of(self, part: str) -> Iterator[None]:
        began = time.process_time_ns()
        yield
        self.sums[part] += time.process_time_ns() - began

    def _change(self, taken: int = 0, in_flight: int = 0) -> None:
        now = time.monotonic()
        passed, self._since = int(1e9 * (now - self._since)), now
        self.sums["time"] += passed
        self.sums["taken"] += passed * self.taken
        self.sums["in_flight"] += passed * self.in_flight
        self.taken, self.in_flight = self.taken + taken, self.in_flight + in_flight

    async def _sleep(self, median: float) -> None:
        await asyncio.sleep(median * self._rng.lognormvariate(0, SIGMA) / self.speed)


def scheduler_before(simulation: Simulation) -> Scheduler:
    class Worker(Handle):
        async def call(self, method: Method[*Ts, Any], *args: *Ts, timeout: float = 0) -> Any:
            run: Any = simulation.run
            return await self.wait(run(*args), method.__name__, timeout)

    def group_of(role: Role, size: int, kind: type[Handle] = Handle) -> Any:
        actors = [kind(f"{role} {index}", None, 3600, str(index), 256) for index in range(size)]
        return SimpleNamespace(ready=actors)

    groups: dict[Role, Any] = {
        "engine": group_of("engine", ENGINES),
        "sandbox pool": group_of("sandbox pool", POOLS),
        "episode worker": group_of("episode worker", POOLS, Worker),
    }
    items = count()
    env: Any = SimpleNamespace(
        get_next_item=lambda: asyncio.sleep(0, next(items)),
        make_task=lambda item: Task(item, [{"role": "user", "content": "word " * 500}]),
        postprocess_histories=lambda group: asyncio.sleep(0, group),
    )
    config = RolloutConfig(group_size=GROUP_SIZE, groups_per_step=GROUPS, max_episodes=IN_FLIGHT)
    return Scheduler(Dispatcher(groups, 3600, Activity()), TaskFeed([Source("", env)]), config)


async def simulate(speed: float, folder: RunFolder) -> float:
    """Returns the engines' busy share."""
    simulation = Simulation(speed)

    async def train(scheduler: Scheduler) -> None:
        while True:
            batch = await scheduler.next_batch(STALENESS)
            with simulation.cpu_of("storing groups"):
                folder.add_groups(1, batch.data)
            with simulation.cpu_of("pickling"):
                pickle.dumps(batch.data)
            with simulation.cpu_of("metrics"):
                batch_metrics(batch)
            await asyncio.sleep(STEP_SECONDS / speed)

    async with aclosing(scheduler_before(simulation)) as scheduler:
        training = asyncio.create_task(train(scheduler))
        await asyncio.sleep(WARM_UP_SECONDS / speed)
        simulation.sums.clear()
        with simulation.cpu_of("all"):
            await asyncio.sleep(TIMED_SECONDS)
        sums = simulation.sums.copy()
        if training.done():
            training.result()
        training.cancel()
    groups, busy = sums["episodes"] / GROUP_SIZE, sums["taken"] / sums["time"] / (ENGINES * SLOTS)
    parts = {part: sums[part] for part in ("storing groups", "pickling", "metrics")}
    parts["scheduling and the simulation itself"] = sums["all"] - sum(parts.values())
    print(
        f"Simulation at speed {speed:g}: engines {busy:.1%} busy, "
        f"{sums['in_flight'] / sums['time']:.0f} episodes in flight, "
        f"{1e9 * groups / sums['time']:.0f} groups a second, "
        f"the driver's core {sums['all'] / sums['time']:.0%} busy.\n"
        f"  CPU for a group: {sums['all'] / groups / 1e6:.1f} ms: "
        + ", ".join(f"{part} {spent / groups / 1e6:.1f}" for part, spent in parts.items()),
        flush=True,
    )
    return busy


def main() -> None:
    options = Options.parse()
    collect_garbage_less_often()
    with temporary_folder("bench") as path:
        folder = RunFolder(Path(path))
        busy, _ = (asyncio.run(simulate(speed, folder)) for speed in (1, 4))
    if busy < TARGET and not options.smoke:
        raise SystemExit(f"The engines were less than {TARGET:.0%} busy.")


if __name__ == "__main__":
    main()
