"""What a stand-in cloud keeps behind its vendor's protocol: machines, processes and images."""

import asyncio
import math
import secrets
import shlex
import threading
from collections import Counter, deque
from contextlib import contextmanager
from dataclasses import dataclass

from aiohttp import web

from sandboxes.backends.local import LocalBackend
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxSpec
from sandboxes.owner import new_owner
from tests.sandboxes.contract.fixtures import LIMITS

KEY = "stand-in-credential"
BROKEN_BUILD = "RUN false"


@dataclass
class Order:
    """What a request for a sandbox asked for, in the units of SandboxSpec."""

    image: str | None
    cpus: float
    memory_mb: int
    disk_mb: int | None
    network: bool
    labels: dict[str, str]
    lifetime_seconds: float
    region: str | None


class Process:
    def __init__(self, channel):
        self.id = secrets.token_hex(8)
        self.channel = channel
        self.ended = False
        self.received = 0
        self.backlog = 0
        self._log = deque()
        self._changed = asyncio.Event()

    async def write(self, data):
        self.received += len(data)
        await self.channel.write(data)

    async def record(self):
        """Keeps the output as a log, which never slows the process."""
        while not self.ended:
            self._log.append(data := await self.channel.read())
            self.ended = not data
            self.backlog += len(data)
            self._changed.set()
        self.channel.close()

    async def follow(self):
        while True:
            while not self._log:
                self._changed.clear()
                await self._changed.wait()
            if not self._log[0]:
                return
            self.backlog -= len(self._log[0])
            yield self._log.popleft()


class Machine:
    def __init__(self, order, box):
        self.order = order
        self.box = box
        self.running = True
        self.processes = {}
        self._recorders = []

    async def execute(self, argv):
        process = Process(await self.box.connect(f"exec {shlex.join(argv)}"))
        self.processes[process.id] = process
        self._recorders.append(asyncio.create_task(process.record()))
        return process

    async def stop(self):
        if self.running:
            self.running = False
            for process in self.processes.values():
                process.channel.close()
            await self.box.destroy()


class RateLimited(Exception):
    """Each stand-in words this and the next as its vendor does."""


class AccountFull(Exception):
    pass


class Cloud:
    """Subclasses add `serve`, which starts listening and sets `url`."""

    max_running = math.inf
    """The account's quota of sandboxes at once."""
    retry_after = 0
    """The seconds that a rate limit asks to wait."""

    def __init__(self):
        self.machines = {}
        self.snapshots = {}
        self.builds = []
        """For each image made: the name that was pulled, or the files that were built."""
        self.to_refuse = Counter()
        """How many of the next calls of each kind meet a rate limit."""
        self.refused = Counter()
        self._booting = 0
        self._loop = asyncio.new_event_loop()

    @classmethod
    @contextmanager
    def running(cls):
        """Serves from a thread, so that it outlives each test's event loop."""
        cloud = cls()
        thread = threading.Thread(target=cloud._loop.run_forever, daemon=True)
        thread.start()
        try:
            cloud.call(cloud._open())
            yield cloud
            cloud.call(cloud._close())
        finally:
            cloud._loop.call_soon_threadsafe(cloud._loop.stop)
            thread.join()
            cloud._loop.close()

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)

    def admit(self, kind):
        if self.to_refuse[kind] > 0:
            self.to_refuse[kind] -= 1
            self.refused[kind] += 1
            raise RateLimited

    async def boot(self, name, order):
        self.admit("create")
        running = self._booting + sum(machine.running for machine in self.machines.values())
        if running >= self.max_running:
            self.refused["room"] += 1
            raise AccountFull
        snapshot = self.snapshots.get(order.image)
        spec = SandboxSpec(memory_mb=order.memory_mb, disk_mb=order.disk_mb, network=order.network)
        self._booting += 1
        try:
            box = await self._host.start(self._host.config.resolve(spec), snapshot)
        finally:
            self._booting -= 1
        self.machines[name] = Machine(order, box)

    async def save(self, machine, name):
        self.snapshots[name] = await machine.box.snapshot()

    async def discard(self, name):
        await self._host.remove(self.snapshots.pop(name))

    async def _open(self):
        self._host = LocalBackend(SandboxConfig(backend="local", **LIMITS), "cloud", new_owner())
        await self._host.open()
        await self.serve()

    async def _close(self):
        for machine in list(self.machines.values()):
            await machine.stop()
        await self.stop_serving()
        await self._host.close()


class Refusal(Exception):
    """A status and a code."""


class HttpCloud(Cloud):
    missing: tuple[int, str]
    stopped: tuple[int, str]

    async def serve_http(self, routes, middleware):
        app = web.Application(middlewares=[middleware], client_max_size=1 << 20)
        app.add_routes(routes)
        runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        self.stop_serving = runner.cleanup

    def _machine(self, request, running=True):
        if not (machine := self.machines.get(request.match_info["name"])):
            raise Refusal(*self.missing)
        if running and not machine.running:
            raise Refusal(*self.stopped)
        return machine
