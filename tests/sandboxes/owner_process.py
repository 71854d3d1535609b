"""A pool in a process of its own, for tests that kill it."""

import asyncio
import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from sandboxes.interface import SandboxSpec
from tests.sandboxes.contract.fixtures import running_pool

CHECKOUT = Path(__file__).parents[2]


@contextmanager
def owner(settings, command, state_file=None):
    """Yields the process, which keeps its sandbox, and the command's output."""
    arguments = [sys.executable, "-m", __name__, json.dumps([settings, command, state_file])]
    with subprocess.Popen(
        arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=CHECKOUT
    ) as process:
        try:
            yield process, json.loads(process.stdout.readline())
        finally:
            process.stdin.close()


async def hold(settings, command, state_file):
    async with running_pool(settings) as pool:
        lease = await pool.lease(SandboxSpec(setup="true"), group="g")
        result = await lease.sandbox.run(command, timeout=60)
        if state_file:
            Path(state_file).write_bytes(await lease.sandbox.save(1 << 20, {}))
        print(json.dumps(result.output), flush=True)
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(hold(*json.loads(sys.argv[1])))
