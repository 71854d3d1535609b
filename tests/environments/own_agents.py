"""Runs an agent, which gets only its `Endpoint`, through a whole episode."""

from types import SimpleNamespace

import anthropic
import openai

from environments.endpoint import EndpointServer
from environments.episode.agents import run_own_agent
from environments.task import Task
from tests.environments.scripted import QWEN, ScriptedEngine, answer, calling

QUESTION = {"role": "user", "content": "What is the sum?"}
NUMBERS = {
    "type": "object",
    "properties": {"a": {"type": "integer"}, "b": {"type": "integer"}},
    "required": ["a", "b"],
}
SUMS = [
    "<think>Two sums.</think>\nAdding.\n"
    + calling(("add", {"b": 2, "a": 1}), ("add", {"a": 3, "b": 4})),
    "<think>One more.</think>\n" + calling(("add", {"a": 3, "b": 7})),
    answer("<think>Done.</think>\n\nIt is 10."),
]


async def run_episode(agent, server, max_turns=9, seconds=60):
    def run_agent(item, endpoint, ctx):
        return agent(endpoint)

    env = SimpleNamespace(run_agent=run_agent, config=SimpleNamespace(terminal_lifetime=seconds))
    endpoints = EndpointServer()
    await endpoints.start()
    try:
        task = Task(None, max_turns=max_turns, max_tokens=2000)
        return await run_own_agent(env, task, server, "own", endpoints)
    finally:
        await endpoints.close()


async def run_exactly(agent, replies, sequences=1, family=QWEN):
    """Checks that the episode is trained as it was sampled. Also returns the engine."""
    engine = ScriptedEngine(replies, family)
    result = await run_episode(agent, engine.server())
    assert (result.agent_error, engine.replies) == (None, [])
    assert len(result.managed_state["nodes"]) == len(result.conversations) == sequences
    engine.assert_trained_as_sampled(result.managed_state["nodes"])
    return result, engine


def last_prompt(engine):
    return engine.family.tokenizer().decode(engine.calls[-1].prompt)


def openai_client(endpoint, kind=openai.OpenAI):
    return kind(base_url=endpoint.base_url, api_key=endpoint.api_key)


def anthropic_client(endpoint):
    return anthropic.Anthropic(base_url=endpoint.root_url, api_key=endpoint.api_key)


async def run_sdk(endpoint, stream=False, output_type=None, **options):
    """Runs an agent of the OpenAI Agents SDK, with its defaults but for tracing."""
    import agents

    @agents.function_tool
    def add(a: int, b: int) -> int:
        """Adds two numbers."""
        return a + b

    provider = agents.OpenAIProvider(base_url=endpoint.base_url, api_key=endpoint.api_key)
    agents.set_tracing_disabled(True)
    options["run_config"] = agents.RunConfig(model_provider=provider)
    agent = agents.Agent("adder", instructions="Be exact.", tools=[add], output_type=output_type)
    if not stream:
        return (await agents.Runner.run(agent, QUESTION["content"], **options)).final_output
    run = agents.Runner.run_streamed(agent, QUESTION["content"], **options)
    async for _ in run.stream_events():
        pass
    return run.final_output
