"""Plays an adapter's tasks against a scripted policy, without a cluster."""

import asyncio
import pickle
from dataclasses import replace

from atroposlib.envs.server_handling.server_manager import APIServerConfig

from environments.atropos.script.servers import ConfiguredServers
from environments.loading import EnvSource
from tests.cluster import PROJECT
from tests.model_server import ModelServer


async def adapted(source, **settings):
    env = EnvSource(source, {"eval_share": 0} | settings, PROJECT).build(None)
    await env.setup()
    return env


async def play(env, policy, count=1):
    """Returns the outcomes of the first tasks, which run at once, and the model's requests."""
    items = pickle.loads(pickle.dumps(env.items[:count]))
    with ModelServer(policy) as server:
        env.server = ConfiguredServers(env, [APIServerConfig(base_url=server.url)], False)
        tasks = (replace(env.make_task(item), item=item) for item in items)
        return await asyncio.gather(*map(env.play_episode, tasks)), server.requests


def saying(*replies):
    return lambda request: replies[min(request.turn, len(replies) - 1)]
