"""Runs an agent, which gets only its `Endpoint`, through a whole episode."""

from types import SimpleNamespace

import openai

from environments.endpoint import EndpointServer
from environments.episode.agents import run_own_agent
from environments.task import Task

QUESTION = {"role": "user", "content": "What is the sum?"}


async def run_episode(agent, server, max_turns=9, seconds=60):
    config = SimpleNamespace(terminal_lifetime=seconds)
    env = SimpleNamespace(run_agent=lambda item, endpoint, ctx: agent(endpoint), config=config)
    endpoints = EndpointServer()
    await endpoints.start()
    try:
        task = Task(None, max_turns=max_turns, max_tokens=2000)
        return await run_own_agent(env, task, server, "own", endpoints)
    finally:
        await endpoints.close()


def openai_client(endpoint, kind=openai.OpenAI):
    return kind(base_url=endpoint.base_url, api_key=endpoint.api_key)
