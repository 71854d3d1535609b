"""Evaluates an environment on real sandboxes, with a scripted policy behind a model server."""

import asyncio
import pickle
from dataclasses import replace

from atroposlib.envs.server_handling.server_manager import APIServerConfig

from environments.atropos.script.servers import ConfiguredServers
from environments.evaluation import run_samples
from tests.model_server import ModelServer, calls, terminal


async def build(env_class, **settings):
    defaults, servers = env_class.config_init()
    env = env_class(type(defaults)(**dict(defaults) | settings), servers)
    await env.setup()
    return env


async def evaluate(env, policy, sandbox=None):
    """The samples, by task name."""
    env.config.sandbox_settings = (sandbox or {"backend": "local"}) | {"warm": 0}
    env.configure_sandboxes()
    tasks = [env.make_task(item) for item in await env.eval_items()]
    slots = asyncio.Semaphore(6)

    async def run_episode(task):
        async with slots:
            return await env.play_episode(replace(task, item=pickle.loads(pickle.dumps(task.item))))

    with ModelServer(policy) as server:
        env.server = ConfiguredServers(env, [APIServerConfig(base_url=server.url)], False)
        samples = await run_samples(tasks, 1, run_episode)
    return {sample["task_name"]: sample for sample in samples}


def rewards(samples):
    return {name: sample["reward"] for name, sample in samples.items()}


def one_call(call_for):
    """A policy that makes the call which `call_for(prompt)` gives, and then stops."""
    return lambda request: "Done." if request.turn else calls(call_for(request.prompt))


def running(command):
    return one_call(lambda prompt: terminal(command))


def idle(request):
    return "Done."
