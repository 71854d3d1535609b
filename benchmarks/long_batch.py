"""What a batch of 512 episodes of 32,000 tokens costs the driver, as arrays and as lists.

The driver unpickles each episode, builds the groups, stores them, puts them in a real Ray object
store, and sums them up. Each side has a process of its own, so that its peak memory is its own.
"""

import asyncio
import multiprocessing
import pickle
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import cloudpickle

from actors.cluster.connect import connect, prepare_process
from actors.config import ClusterConfig
from actors.trainer.shared_batch import share
from actors.worker_process import collect_garbage_as_the_heap_grows
from benchmarks.report import Options
from benchmarks.simulated_engines import episode_of
from environments.outcome import scored_data_group
from environments.scheduling.rollout_group import RolloutGroup
from environments.scheduling.scheduler import Batch
from environments.task import Task
from environments.token_arrays import as_array, as_list
from rollout.reporting.metrics import batch_metrics, late_metrics
from rollout.storage.run_folder import RunFolder
from sandboxes.temporary import temporary_folder

GROUPS, GROUP_SIZE, TOKENS = 64, 8, 32_000


async def step(answer: bytes, groups: int, folder: RunFolder) -> None:
    batch = Batch()
    for name in map(str, range(groups)):
        scored = [pickle.loads(answer) for _ in range(GROUP_SIZE)]
        data = [scored_data_group(scored, name, 1.0)]
        batch.groups.append(RolloutGroup(name, Task(None), data, scored))
        await asyncio.sleep(0.002)
    async with folder.storing_groups(1, batch.data):
        await share(batch.data)
    batch_metrics(batch)
    late_metrics(batch)


async def longest_block(work: asyncio.Task[None]) -> float:
    """The most CPU time that the process spent, on any thread, between two turns of the loop."""
    longest = 0.0
    while not work.done():
        before = time.process_time()
        await asyncio.wait([work], timeout=0.002)
        longest = max(longest, time.process_time() - before)
    work.result()
    return longest


def measure(convert: Callable[[Any], Any], groups: int) -> str:
    async def watched(folder: RunFolder) -> float:
        return await longest_block(asyncio.create_task(step(answer, groups, folder)))

    def peak_gb() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9

    collect_garbage_as_the_heap_grows()
    answer = cloudpickle.dumps(episode_of(TOKENS).converted(convert))
    with temporary_folder("bench") as path, connect(ClusterConfig()):
        loop, process, memory = time.thread_time(), time.process_time(), peak_gb()
        longest = asyncio.run(watched(RunFolder(Path(path))))
        loop, process = time.thread_time() - loop, time.process_time() - process
        stored = sum(file.stat().st_size for file in Path(path).rglob("*.jsonl"))
    return (
        f"{loop:.2f} CPU seconds on the loop and {process:.2f} in all, the longest block "
        f"{longest:.3f}, {peak_gb() - memory:.2f} GB more memory, {stored >> 20} MiB stored"
    )


def main() -> None:
    options, spawn = Options.parse(), multiprocessing.get_context("spawn")
    prepare_process(ClusterConfig())  # For the children, which keeps their Ray on loopback.
    for _ in range(options.rounds_or(3)):
        for name, convert in ("Arrays", as_array), ("Lists", as_list):
            with ProcessPoolExecutor(1, spawn) as process:
                result = process.submit(measure, convert, 1 if options.smoke else GROUPS).result()
            print(f"{name}: {result}", flush=True)


if __name__ == "__main__":
    main()
