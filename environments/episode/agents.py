"""Runs a task, with the built-in agent loop or with the environment's own agent."""

import asyncio
import copy
import inspect
import logging
from collections.abc import Awaitable
from concurrent.futures import Future
from functools import wraps
from typing import Any, Protocol

from environments.agent_loop import AgentResult
from environments.endpoint import Endpoint, EndpointServer
from environments.episode.agent_output import portable
from environments.episode.built_in_loop import run_agent_loop as run_agent_loop
from environments.episode.env import Env
from environments.episode.metered_model import MeteredModel
from environments.episode.policy_errors import is_policys
from environments.episode.policy_time import PolicyClock, agent_seconds
from environments.episode.turn_hook import hook_of
from environments.episode.user_code import cancel, run_in_thread
from environments.messages import ChatServer
from environments.outcome import EpisodeLost, Lost
from environments.task import Task
from environments.tool_context import ToolContext

log = logging.getLogger(__name__)

CLOCK_POLL_SECONDS = 0.5
"""An own agent's clock stops and jumps with its calls, so no timer can be set by it."""
CLEANUP_SECONDS = 10
"""How long a cancelled agent may take to end its processes, before the reward looks."""

_warned: set[type] = set()


class RecordingServer(ChatServer, Protocol):
    def get_state(self) -> dict[str, Any]:
        """Returns the `nodes`: the token sequences of the conversations so far."""


async def run_agent(env: Env, task: Task, server: RecordingServer, task_id: str) -> AgentResult:
    """Runs the built-in loop, or else the environment's own agent on a temporary endpoint."""
    if not env.has_own_agent():
        hook = hook_of(env, task.item, task_id)
        return await run_agent_loop(task, server, task_id, between_turns=hook)
    endpoints = EndpointServer()
    await endpoints.start()
    try:
        return await run_own_agent(env, task, server, task_id, endpoints)
    finally:
        await endpoints.close()


async def run_own_agent(
    env: Env, task: Task, server: RecordingServer, task_id: str, endpoints: EndpointServer
) -> AgentResult:
    """Runs `env.run_agent`. A limit or the policy's mistake is scored, and other failures lost."""
    clock = PolicyClock(min(agent_seconds(task.time_limit), env.config.terminal_lifetime))
    model, ctx = MeteredModel(task, server, clock), ToolContext(task_id, clock=clock)
    output = error = None
    count_tokens = model.count_tokens if hasattr(server, "count_tokens") else None
    async with endpoints.expose(model.chat, count_tokens) as endpoint:
        try:
            output = await _run_while_time_is_left(env, task.item, endpoint, ctx, clock)
        except Exception as raised:
            error = raised
    # Copies, since a request that the agent left behind may still be sampling.
    result, is_late = copy.deepcopy(model.result), not clock.left
    # Faults of the infrastructure count even when the agent swallowed them.
    if lost := model.lost or (ctx.failure and Lost.to(ctx.failure, "sandbox")):
        raise EpisodeLost(lost)
    if result.turns_used == 0:  # The policy has had no say.
        if error is not None and not is_late:
            raise EpisodeLost(Lost.to(error, "agent"))
        late = f"did not end within {clock.limit:g} s, and got no reply"
        cause = late if is_late else "returned without a reply from the endpoint"
        refusal = f". It was refused: {model.refusal}" if model.refusal else ""
        raise EpisodeLost(Lost("agent", f"run_agent {cause}{refusal}"))
    at_limit = is_late or model.hit_limit
    if error is not None:
        result.agent_error = Lost.to(error, "agent").cause
        if not at_limit:
            _blame_policy(error, model)
    result.agent_output, result.seconds_used = portable(output), clock.spent
    result.truncated |= at_limit
    result.finished_naturally = not result.truncated and error is None
    if hasattr(server, "get_state"):  # An OpenAI-compatible server gives no tokens.
        result.managed_state = copy.deepcopy(server.get_state())
    return result


def _blame_policy(error: Exception, model: MeteredModel) -> None:
    """Loses the episode, unless the policy made the agent raise."""
    lost = Lost.to(error, "agent")
    if not is_policys(error, model.latest):
        raise EpisodeLost(lost)
    if type(error) not in _warned:
        _warned.add(type(error))
        log.warning(
            f"The policy's mistake made run_agent raise, so it is scored: {lost.cause:.300}"
        )


async def _run_while_time_is_left(
    env: Env, item: Any, endpoint: Endpoint, ctx: ToolContext, clock: PolicyClock
) -> Any:
    coroutines_ends: list[Future[None]] = []

    async def watched(awaitable: Awaitable[Any]) -> Any:
        end: Future[None] = Future()
        coroutines_ends.append(end)
        try:
            return await awaitable
        finally:
            end.set_result(None)

    @wraps(env.run_agent)
    def run() -> Any:
        value = env.run_agent(item, endpoint, ctx)
        return watched(value) if inspect.isawaitable(value) else value

    clock.start()
    agent = asyncio.create_task(run_in_thread(run, timeout=None))
    try:
        while clock.left and not agent.done():
            await asyncio.wait([agent], timeout=CLOCK_POLL_SECONDS)
        return agent.result() if agent.done() else None
    finally:
        clock.stopped = not agent.done()
        await cancel([agent])
        for end in coroutines_ends:
            with clock.waiting():
                await asyncio.wait([asyncio.wrap_future(end)], timeout=CLEANUP_SECONDS)
