"""What one command costs. In Docker it should be at least 30 times faster than a `docker exec`.

Starts an engine and an ssh server of its own, which needs root and `make test-setup`.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial

import docker

from benchmarks.report import Options, Row, Side, report
from sandboxes.config import SandboxConfig
from sandboxes.interface import Sandbox
from sandboxes.pool import SandboxPool
from tests.sandboxes.servers import Settings, dockerd, require, sshd

ROUNDS, STARTS, TARGET = 200, 20, 30
COMMAND, OUTPUT = "echo hello", "hello\n"

Way = Callable[[], Awaitable[str]]


async def in_shell(sandbox: Sandbox) -> str:
    return (await sandbox.run(COMMAND, timeout=60)).output


async def in_new_sandbox(pool: SandboxPool) -> str:
    lease = await pool.lease()
    try:
        return await in_shell(lease.sandbox)
    finally:
        await lease.release()


async def by_command_line(client: list[str], container: str) -> str:
    command = [*client, "exec", container, "bash", "-c", COMMAND]
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    return (await process.communicate())[0].decode()


async def by_sdk(api: docker.APIClient, container: str) -> str:
    return api.exec_start(api.exec_create(container, ["bash", "-c", COMMAND])).decode()


async def compare(title: str, ways: dict[str, Way], rounds: int) -> dict[str, Side]:
    """Lets the ways take turns, so that load falls on all alike."""
    sides = {name: Side(name) for name in ways}
    for _ in range(rounds):
        for name, way in ways.items():
            began = time.perf_counter()
            output = await way()
            sides[name].samples.append(1000 * (time.perf_counter() - began))
            if output != OUTPUT:
                raise RuntimeError(f"{name} printed {output!r}")
    print(f"  {title}")
    for side in sides.values():
        print(f"    {side.label:<26}{side.summary('ms')}")
    return sides


async def measure(engine: Settings, remote: Settings, options: Options) -> dict[str, Side]:
    async with AsyncExitStack() as stack:
        commands: dict[str, Way] = {}
        episodes: dict[str, Way] = {}
        for settings in ({"backend": "local"}, remote, engine):
            pool = SandboxPool(SandboxConfig.model_validate({**settings, "warm": 0}), "benchmark")
            stack.push_async_callback(pool.close)
            await pool.start()
            commands[pool.config.backend] = partial(in_shell, (await pool.lease()).sandbox)
            episodes[pool.config.backend] = partial(in_new_sandbox, pool)

        host = engine["docker"]["host"]
        api = stack.enter_context(docker.APIClient(host, version="auto"))
        [container] = [listed["Id"] for listed in api.containers()]
        client = [require("docker"), "--host", host]
        commands["docker exec"] = partial(by_command_line, client, container)
        commands["docker exec, by the SDK"] = partial(by_sdk, api, container)
        sides = await compare(f"`{COMMAND}`", commands, options.rounds_or(ROUNDS))
        await compare("Start, one command, destroy", episodes, options.rounds_or(STARTS))
        return sides


def main() -> None:
    options = Options.parse()
    with dockerd() as engine, sshd() as remote:
        sides = asyncio.run(measure(engine, remote, options))
    report(options, Row("sandbox_command", "ms", sides["docker"], sides["docker exec"], TARGET))


if __name__ == "__main__":
    main()
