"""Rewards in forked processes: what they may do, what they cost, and what comes back."""

import asyncio
import ctypes
import fcntl
import os
import random
import resource
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace

import psutil
import pytest

from environments.agent_loop import AgentResult
from environments.episode import workspaces
from environments.episode.scoring import score, score_group
from environments.models.manager import Models
from environments.models.openai_chat import OpenAIChat
from environments.outcome import Lost, Scored
from sandboxes.interface import SandboxError
from tests.cluster import PROJECT, wait_until
from tests.model_server import ModelServer

WAY_OUT = "env.reward_isolation=thread"
SEEN = []


def env_with(reward, timeout=120, processes=256, isolation="process", **state):
    class Env:
        compute_reward = compute_group_reward = reward

    env = Env()
    env.config = SimpleNamespace(
        reward_timeout=timeout, reward_processes=processes, reward_isolation=isolation
    )
    vars(env).update(state)
    return env


async def scored(env, item=None):
    return await score(env, item, AgentResult([]), "task")


async def overlapping(env, count):
    """Each reward's `ctx.read_text` is answered only once all of them have called it."""
    everyone = asyncio.Barrier(count)

    async def read_bytes(*_):
        await everyone.wait()
        return b"1"

    workspaces.attach("task", SimpleNamespace(read_bytes=read_bytes))
    try:
        return await asyncio.gather(*(scored(env, item) for item in range(count)))
    finally:
        workspaces.detach("task")


def wait_for_end(*pids):
    def has_ended(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(has_ended, pids)), "processes to end", 30)


async def test_math_verify_works_and_info_and_parts_come_back():
    async def reward(self, item, result, ctx):
        from math_verify import parse, verify

        result.info["pid"] = os.getpid()
        return {"right": verify(parse("$1/2$"), parse(item)), "brief": 0.25}

    env, results = env_with(reward), [AgentResult([]), AgentResult([])]
    assert await score(env, "0.5", results[0], "task") == 1.25
    assert await score(env, "0.6", results[1], "task") == 0.25
    assert results[0].reward_parts == {"right": 1, "brief": 0.25}
    assert results[0].info["pid"] == results[1].info["pid"] != os.getpid()


async def test_thread_isolation_stays_in_this_process():
    assert await scored(env_with(lambda *_: os.getpid(), isolation="thread")) == os.getpid()


def segfault():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


@pytest.mark.parametrize(
    ("crash", "how"),
    [(segfault, "was killed by SIGSEGV"), (lambda: os._exit(3), "exited with status 3")],
)
async def test_a_crash_costs_only_its_own_episode_and_names_the_item(crash, how):
    env = env_with(lambda self, item, *_: crash() if item == "bad" else 1)
    outcomes = await asyncio.gather(*(scored(env, item) for item in ("a", "bad", "b", "c")))
    lost = Lost("reward", f"compute_reward's process {how}")
    assert outcomes == [1, lost, 1, 1]
    assert how in (await score_group(env, "bad", [Scored(0, [], 1, False, 0, 0)])).cause


async def test_a_timeout_kills_a_reward_that_holds_the_gil_and_what_it_started():
    def reward(self, item, result, ctx):
        if item == "start":
            result.info["pids"] = os.getpid(), subprocess.Popen(["sleep", "600"]).pid
        return ctypes.PyDLL(None).sleep(600) if item == "hold" else 1

    env, result = env_with(reward), AgentResult([])
    await score(env, "start", result, "task")
    env.config.reward_timeout = 0.2
    lost = await scored(env, "hold")
    assert lost.cause == "TimeoutError: compute_reward did not end within 0.2 s"
    wait_for_end(*result.info["pids"])
    env.config.reward_timeout = 120
    assert await scored(env) == 1


def test_workers_die_with_their_parent():
    code = """
import asyncio, ctypes, os, subprocess, types
from environments.episode.scoring import AgentResult, score
def reward(*_):
    print(os.getppid(), os.getpid(), subprocess.Popen(["sleep", "600"]).pid, flush=True)
    ctypes.PyDLL(None).sleep(600)
env = types.SimpleNamespace(compute_reward=reward, config=None)
asyncio.run(score(env, None, AgentResult([]), "task"))
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=PROJECT) as run:
        pids = list(map(int, run.stdout.readline().split()))
        run.kill()
    assert len(pids) == 3
    wait_for_end(*pids)


async def test_a_hundred_rewards_wait_at_once_but_no_more_than_the_limit():
    env = env_with(lambda self, item, result, ctx: float(ctx.read_text("file")))
    assert await overlapping(env, 100) == [1] * 100
    env = env_with(lambda *_: time.sleep(0.1) or os.getpid(), processes=3)
    assert len(set(await asyncio.gather(*(scored(env) for _ in range(12))))) <= 3


async def test_a_sandbox_fault_that_the_reward_caught_loses_the_episode():
    async def read_bytes(*_):
        raise SandboxError("gone")

    def reward(self, item, result, ctx):
        with suppress(SandboxError):
            ctx.read_text("file")
        return 0

    workspaces.attach("broken", SimpleNamespace(read_bytes=read_bytes))
    assert (await score(env_with(reward), 1, AgentResult([]), "broken")).stage == "sandbox"
    workspaces.detach("broken")


async def test_model_calls_are_made_by_the_parent():
    async def reward(self, item, result, ctx):
        ask = {"messages": [{"role": "user", "content": "Grade it"}]}
        async with self.server.managed_server(tokenizer=None) as managed:
            calls = (client.chat_completion(**ask) for client in (self.server, managed, judge))
            replies = await asyncio.gather(*calls)
            assert len(managed.get_state()["nodes"]) == 1
        own = await OpenAIChat(self.server.config.base_url, "", "own").chat_completion(**ask)
        return sum(float(reply.choices[0].message.content) for reply in (*replies, own))

    with ModelServer(lambda request: "2") as server:
        opened, client = [], OpenAIChat(server.url, "", "model")
        judge = Models(lambda: client, on_open=opened.append)
        await client.chat_completion(messages=[{"role": "user", "content": "Before the fork"}])
        assert await scored(env_with(reward, server=Models(lambda: client))) == 8
        assert len(opened) == 1
        await client.chat_completion(messages=[{"role": "user", "content": "After the fork"}])


@dataclass
class Stats:
    calls: int = 0


async def test_the_changes_of_overlapping_rewards_are_merged(caplog):
    def reward(self, item, result, ctx):
        self.count += 1
        self.total = self.total + 0.5
        self.best = max(self.best, item + 1.0)
        self.last = 7.0
        self.buffer.append(item)
        self.rows += [item]
        self.by_kind["all"].append(item)
        self.kinds["all"] += 1
        self.plain["n"] = self.plain.get("n", 0) + 1
        self.cache[item % 1] = 0.75
        self.seen.add(item)
        self.stats.calls += 1
        ctx.read_text("file")
        return self.rng.random()

    numbers = {"count": 0, "total": 0.0, "best": 0.0, "last": 0.0}
    holders = {"by_kind": defaultdict(list), "kinds": Counter(), "plain": {}, "cache": {}}
    others = {"buffer": [], "rows": [], "seen": set(), "stats": Stats(), "rng": random.Random(0)}
    env = env_with(reward, **numbers, **holders, **others)
    assert len(set(await overlapping(env, 4))) == 4
    assert (env.count, env.total, env.best, env.last) == (4, 2, 4, 7)
    for items in (others["buffer"], env.rows, env.by_kind["all"], env.seen):
        assert sorted(items) == [0, 1, 2, 3]
    assert (env.kinds, env.plain, env.cache) == ({"all": 4}, {"n": 4}, {0: 0.75})
    assert env.stats == Stats(4)
    assert WAY_OUT not in caplog.text


async def test_a_reward_sees_what_the_parent_and_earlier_rewards_changed():
    def reward(self, item, result, ctx):
        self.buffer.append(1)
        self.made = getattr(self, "made", 0) + 1
        return 100 * self.made + 10 * len(self.buffer) + self.answers[item]

    env = env_with(reward, buffer=[], answers=dict.fromkeys(range(100_000), 1))
    assert [await scored(env, 0), await scored(env, 0)] == [111, 221]
    env.buffer, env.answers["new"] = [], 5
    assert await scored(env, "new") == 315
    assert (env.buffer, env.made) == ([1], 3)


def with_a_lock(self, item, result, ctx):
    with self.lock:
        return 1


def making_a_lock(self, item, result, ctx):
    self.made = threading.Lock()
    return 1


def inside_a_large_value(self, item, result, ctx):
    self.large[5] = 1
    return 1


def on_a_global(self, item, result, ctx):
    SEEN.append(item)
    return 1


def by_multiplying(self, item, result, ctx):
    self.scale *= 2
    return float(ctx.read_text("file"))


@pytest.mark.parametrize(
    ("reward", "named"),
    [
        (with_a_lock, "self.lock cannot be copied"),
        (making_a_lock, "self.made was changed"),
        (inside_a_large_value, "self.large is changed"),
        (on_a_global, "the global SEEN"),
        (by_multiplying, "self.scale was changed twice"),
    ],
)
async def test_what_cannot_come_back_is_named_once(reward, named, caplog):
    env = env_with(reward, lock=threading.Lock(), large=[0.0] * 100_000, scale=1.0)
    assert await overlapping(env, 2) == [1, 1]
    assert caplog.text.count(named) == caplog.text.count(WAY_OUT) == 1


async def test_what_setup_started_works_or_names_the_way_out(tmp_path, caplog):
    def reward(self, item, result, ctx):
        if item == "pipe":
            os.write(self.pipe, b"x")
        log.write("reward\n")
        return executor.submit(float, 1).result()

    stop, (reading, writing) = threading.Event(), os.pipe()
    threading.Thread(target=lambda: stop.wait(), name="grader", daemon=True).start()
    with ThreadPoolExecutor(1) as executor, open(tmp_path / "log", "a") as log:
        executor.submit(log.write, "setup\n").result()
        env = env_with(reward, pipe=writing)
        assert await scored(env) == 1
        assert WAY_OUT in (await scored(env, "pipe")).cause
        assert WAY_OUT in (await scored(env, threading.Lock())).cause
    stop.set()
    os.close(reading), os.close(writing)
    assert (tmp_path / "log").read_text() == "setup\nreward\n"
    assert "the thread grader does not run" in caplog.text


async def test_workers_do_not_hold_their_parents_file_locks(tmp_path):
    with open(tmp_path / "marker", "a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert await scored(env_with(lambda *_: 1)) == 1
    with open(tmp_path / "marker") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
