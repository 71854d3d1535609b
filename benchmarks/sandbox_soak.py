"""Runs episodes that are cancelled at random moments, then looks for anything left behind.

    python -m benchmarks.sandbox_soak [EPISODES [local] [docker] [podman] [ssh]]

Starts engines and an ssh server of its own, which needs root and `make test-setup`.
"""

import asyncio
import gc
import os
import pkgutil
import random
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import psutil

from sandboxes.config import BACKENDS, SandboxConfig
from sandboxes.interface import SandboxSpec
from sandboxes.pool import SandboxPool
from tests.sandboxes import servers

CONCURRENCY, GROUP_SIZE = 8, 4
SERVERS: dict[str, Callable[[], AbstractContextManager[servers.Settings]]] = {
    "local": lambda: nullcontext({"backend": "local"}),
    "docker": servers.dockerd,
    "podman": servers.podman,
    "ssh": servers.sshd,
}


@dataclass
class Report:
    finished: int = 0
    cancelled: int = 0
    leftovers: list[str] = field(default_factory=list)


async def run_episode(pool: SandboxPool, index: int, linger: str) -> None:
    group = index // GROUP_SIZE
    spec = SandboxSpec(files={"in": "data"}, setup="cp in made" if group % 2 else None)
    lease = await pool.lease(spec, group=str(group))
    try:
        await lease.sandbox.run(f"cp in out; (setsid sleep {linger} &)", timeout=60)
        await lease.sandbox.start_job(f"sleep {linger}")
        if (copy := await lease.sandbox.read_file("out", size=9)) != b"data":
            raise RuntimeError(f"episode {index} read {copy!r}")
    finally:
        await lease.release()


async def soak(config: SandboxConfig, episodes: int) -> Report:
    report, chance, me = Report(), random.Random(0), psutil.Process()
    linger = f"300.{time.time_ns()}"
    gc.collect()
    # The benchmark's own servers are children too, so this covers the processes that they start.
    family, descriptors = set(me.children(recursive=True)), me.num_fds()
    pool = SandboxPool(config, "soak", capacity=CONCURRENCY - 2)
    await pool.start()
    pending, usual_seconds = iter(range(episodes)), 0.0

    async def work() -> None:
        nonlocal usual_seconds
        for index in pending:
            began = time.monotonic()
            try:
                # Half are cut, anywhere in the time that the latest whole episode took.
                async with asyncio.timeout(chance.random() * usual_seconds if index % 2 else None):
                    await run_episode(pool, index, linger)
                report.finished += 1
                usual_seconds = time.monotonic() - began
            except TimeoutError:
                report.cancelled += 1

    try:
        await asyncio.gather(*(work() for _ in range(CONCURRENCY)))
        # Cancellations must not have used up the pool's room.
        async with asyncio.timeout(120):
            await asyncio.gather(*(pool.lease() for _ in range(pool.capacity)))
        for group in range(episodes // GROUP_SIZE + 1):
            await pool.end_group(str(group))
        # Closing sweeps up, which would hide what a long run piles up before that.
        report.leftovers += await stored_by_this_process(config, allowed=pool.capacity)
    finally:
        await pool.close()

    report.leftovers += await stored_by_this_process(config)
    for _ in range(50):  # Sockets and remote processes take a moment to go.
        gc.collect()
        live = [str(child) for child in set(me.children(recursive=True)) - family]
        live += [
            str(p) for p in psutil.process_iter(["cmdline"]) if linger in (p.info["cmdline"] or ())
        ]
        live += ["a file descriptor"] * (me.num_fds() - descriptors)
        if not live:
            break
        await asyncio.sleep(0.1)
    report.leftovers += live
    return report


async def stored_by_this_process(config: SandboxConfig, allowed: int = 0) -> list[str]:
    """Containers, snapshots and folders as a fresh client lists them, if there stay too many."""
    backend = pkgutil.resolve_name(BACKENDS[config.backend])(config, "soak", "inspector")
    try:
        await backend.open()
        for _ in range(100):
            inventory = await backend.inventory()
            stored = [item for item, owner in inventory.items() if f"-{os.getpid()}-" in owner]
            if len(stored) <= allowed:
                return []
            await asyncio.sleep(0.1)
        return stored
    finally:
        await backend.close()


def main(episodes: str = "1000", *names: str) -> None:
    if unknown := set(names) - set(SERVERS):
        raise SystemExit(f"{', '.join(unknown)} is not one of {', '.join(SERVERS)}")
    clean = True
    for name in names or ("local", "docker", "ssh"):
        with SERVERS[name]() as settings:
            began = time.monotonic()
            report = asyncio.run(soak(SandboxConfig(**settings), int(episodes)))
            print(
                f"{name}: {report.finished} episodes finished and {report.cancelled} were "
                f"cancelled in {time.monotonic() - began:.0f} s; "
                f"left behind: {report.leftovers or 'nothing'}"
            )
        clean &= not report.leftovers
    if not clean:
        raise SystemExit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
