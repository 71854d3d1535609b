"""A driver that makes real actors fail in every way, and writes what their caller was told."""

import asyncio
import json
import logging
import multiprocessing
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import get_args

import ray

from actors.cluster.layout import Demand
from actors.config import ClusterConfig, EngineConfig
from actors.roles import Roles
from actors.rpc.batching import Channel, TakesBatches
from actors.rpc.handle import ClusterError, Handle
from actors.rpc.registry import Role
from actors.rpc.remote_class import remote_class
from actors.supervision.actor_group import ActorGroup, ActorSpec
from actors.trainer.actor import Trainer
from actors.trainer.rank_group import RankGroup
from train.config import TrainConfig

MESSAGE = "the user's message"
SECONDS = 240


class Holding(Exception):
    def __init__(self, thing):
        super().__init__(MESSAGE)
        self.thing = thing


class TwoArguments(Exception):
    """It pickles, and does not unpickle."""

    def __init__(self, code, text):
        super().__init__(text)


class Unprintable(Exception):
    def __str__(self):
        raise ValueError


ERRORS = {
    "plain": lambda: OSError(28, MESSAGE),
    "timeout": lambda: TimeoutError(MESSAGE),
    "of Ray": lambda: ray.exceptions.RayActorError(error_msg=MESSAGE),
    "unpicklable": lambda: Holding(threading.Lock()),
    "unpicklable by RuntimeError": lambda: Holding(multiprocessing.Lock()),
    "not unpicklable": lambda: TwoArguments(1, MESSAGE),
    "unprintable": Unprintable,
    "exit": lambda: SystemExit(MESSAGE),
    "cancelled": lambda: asyncio.CancelledError(MESSAGE),
}
ASYNC_ONLY = ("exit", "cancelled")


class Sync:
    def fail(self, kind):
        raise ERRORS[kind]()

    def stream(self, kind):
        yield 1
        raise ERRORS[kind]()

    def echo(self, value):
        return value

    def unreadable(self):
        return [TwoArguments(1, MESSAGE)]

    def promise(self):
        # A stored value outlives its owner for a moment. One that is still to come does not.
        return ray.remote(num_cpus=0)(lambda: time.sleep(SECONDS)).remote()


class Async(TakesBatches):
    async def fail(self, kind):
        raise ERRORS[kind]()

    async def status(self):
        raise OSError(MESSAGE)

    async def close(self):
        pass


class Stillborn:
    def __init__(self):
        raise OSError(MESSAGE)


class Trap:
    """Stands for a plan, so that the first use of it raises inside the role's own `start`."""

    def __getattr__(self, name):
        raise AttributeError(name) if name.startswith("_") else TwoArguments(1, MESSAGE)


def report(error):
    cause = type(error.__cause__).__name__
    return {"type": type(error).__name__, "text": str(error), "details": error.details, "by": cause}


async def told(handle, call):
    try:
        await call
    except ClusterError as error:
        return report(error) | {"alive": not await handle.has_died()}
    raise AssertionError("the call did not fail")


def handle_of(actor_class):
    return Handle("actor 0", remote_class(actor_class).options(num_cpus=0).remote(), SECONDS)


async def calls():
    sync, unbatched, owner, stillborn = map(handle_of, (Sync, Async, Sync, Stillborn))
    batched = replace(unbatched, channel=Channel(unbatched.ray_actor))

    async def stream(kind):
        async for answer in sync.ray_actor.stream.remote(kind):
            await sync.wait(answer, "fail")

    found = {}
    for kind in ERRORS:
        found[f"async {kind}"] = await told(unbatched, unbatched.call(Async.fail, kind))
        found[f"batched {kind}"] = await told(batched, batched.call(Async.fail, kind))
        if kind not in ASYNC_ONLY:
            found[f"sync {kind}"] = await told(sync, sync.call(Sync.fail, kind))
            found[f"stream {kind}"] = await told(sync, stream(kind))
    found["answer"] = await told(sync, sync.call(Sync.unreadable))
    ping = stillborn.ray_actor.__ray_ready__.remote()
    found["constructor"] = await told(stillborn, stillborn.wait(ping, "ping"))
    orphan = await owner.call(Sync.promise)
    ray.kill(owner.ray_actor)
    while not await owner.has_died():
        await asyncio.sleep(0.1)
    found["argument"] = await told(sync, sync.call(Sync.echo, orphan))
    found["argument, in the caller"] = await told(sync, sync.wait(orphan, "echo"))
    return found


async def run_group(spec, until):
    group = ActorGroup(spec, ClusterConfig(), lambda handle: None, lambda *status: None)
    group.reconcile({ray.get_runtime_context().get_node_id(): 1})
    async with asyncio.timeout(SECONDS):
        while not until(group):
            await asyncio.sleep(0.1)
    await group.close()
    return group


async def start_of(role):
    roles = Roles(SimpleNamespace(seed=0, overlay=None), None, set(), 0)
    spec = roles.spec(role, SimpleNamespace(demand=Demand(None)))
    start = spec.actor_class.start
    traps = [Trap()] * (start.__code__.co_argcount - 1)  # Ray adds to a method's signature.
    spec = replace(spec, start=lambda handle: handle.call(start, *traps))
    return report((await run_group(spec, lambda group: group.start_failure)).start_failure)


async def one_rank(**settings):
    configs = {"cluster": ClusterConfig(**settings), "engine": EngineConfig()}
    group = RankGroup(SimpleNamespace(**configs, train=TrainConfig(), teacher=None))
    await group.wait_until_alive()
    return group, group.ranks[0]


async def start_of_trainer():
    group, rank = await one_rank()
    found = await told(rank, rank.call(Trainer.start, Trap(), 0, None))
    await group.close()
    return found


async def long_steps():
    """One outlasts both deadlines and gets on. The other hangs, though its process lives."""

    def step(remote, stride):
        learner = vars(remote._actor)["_learner"] = SimpleNamespace(passes=0)
        for _ in range(15):
            learner.passes += stride
            time.sleep(1)
        return "done"

    async def outcome(stride):
        group, rank = await one_rank(silence_timeout=8, call_timeout=6)
        answer = rank.wait(rank.ray_actor.__ray_call__.remote(step, stride), "step", SECONDS)
        try:
            return await group.while_progressing(asyncio.ensure_future(answer))
        except ClusterError as error:
            return str(error)
        finally:
            await group.close()

    return await asyncio.gather(outcome(1), outcome(0))


async def main():
    roles = get_args(Role)
    starts = await asyncio.gather(*map(start_of, roles), start_of_trainer())
    spec = ActorSpec("engine", Async, {"num_cpus": 0}, lambda handle: asyncio.sleep(0))
    watched = run_group(spec, lambda group: group.deaths)
    _, found, found["long steps"] = await asyncio.gather(watched, calls(), long_steps())
    return found | dict(zip([*roles, "trainer"], starts, strict=True))


if __name__ == "__main__":
    logging.basicConfig()
    ray.init()
    Path(sys.argv[1]).write_text(json.dumps(asyncio.run(main())))
