"""Runs a task, with the built-in agent loop or with the environment's own agent."""

import asyncio
import copy
from typing import Any, Protocol

from openai.types.chat import ChatCompletion

from environments.agent_loop import AfterTurn, AgentResult, HermesAgentLoop
from environments.endpoint import ChatRequest, Endpoint, EndpointServer, Refused
from environments.episode.agent_output import portable
from environments.episode.env import Env
from environments.episode.policy_time import PolicyClock, agent_seconds
from environments.episode.replies import reasoning_of
from environments.episode.user_code import cancel, run_in_thread
from environments.messages import ChatServer, Message, same_message
from environments.models.managed_server import ContextFull, UnrenderableReply
from environments.models.overflow import window_in
from environments.outcome import EpisodeLost, Lost
from environments.task import Task
from environments.thoughts import with_thought_once
from environments.tool_context import ToolContext

CLOCK_POLL_SECONDS = 0.5
"""An own agent's clock stops and jumps with its calls, so no timer can be set by it."""


class RecordingServer(ChatServer, Protocol):
    def get_state(self) -> dict[str, Any]:
        """Returns the `nodes`: the token sequences of the conversations so far."""


async def run_agent_loop(
    task: Task,
    server: ChatServer,
    task_id: str,
    so_far: AgentResult | None = None,
    after_turn: AfterTurn | None = None,
) -> AgentResult:
    loop = HermesAgentLoop(
        server,
        task.tools,
        {tool["function"]["name"] for tool in task.tools},
        max_turns=task.max_turns,
        task_id=task_id,
        temperature=task.temperature,
        max_tokens=task.max_tokens,
        extra_body=task.extra_body,
        budget_config=task.budget,
        time_limit=task.time_limit,
        after_turn=after_turn,
    )
    return await loop.go_on(so_far or AgentResult(copy.deepcopy(task.messages)))


async def run_own_agent(
    env: Env, task: Task, server: RecordingServer, task_id: str, endpoints: EndpointServer
) -> AgentResult:
    """Runs `env.run_agent`. If it fails at a limit the episode is scored, and otherwise lost."""
    limit = min(agent_seconds(task.time_limit), env.config.terminal_lifetime)
    clock = PolicyClock(limit)
    model, ctx = _MeteredModel(task, server, clock), ToolContext(task_id, clock=clock)
    output = failure = None
    async with endpoints.expose(model.chat) as endpoint:
        try:
            output = await _run_while_time_is_left(env, task.item, endpoint, ctx, clock)
        except Exception as error:
            failure = Lost.to(error, "agent")
    model.result.seconds_used, is_late = clock.spent, not clock.left
    if is_late and model.result.turns_used == 0:  # The policy has had no say yet.
        failure = Lost("agent", f"run_agent did not end within {limit:g} s, and got no reply")
    elif is_late or model.hit_limit:
        model.hit_limit, failure = True, None
    # Faults of the infrastructure count even when the agent swallowed them.
    if lost := model.lost or (Lost.to(ctx.failure, "sandbox") if ctx.failure else failure):
        raise EpisodeLost(lost)
    # Copies, since a request that the agent left behind may still be sampling.
    result = copy.deepcopy(model.result)
    if result.turns_used == 0:
        raise EpisodeLost(Lost("agent", "run_agent returned without a reply from the endpoint"))
    result.agent_output = portable(output)
    result.truncated |= model.hit_limit
    result.finished_naturally = not result.truncated
    if hasattr(server, "get_state"):  # An OpenAI-compatible server gives no tokens.
        result.managed_state = copy.deepcopy(server.get_state())
    return result


async def _run_while_time_is_left(
    env: Env, item: Any, endpoint: Endpoint, ctx: ToolContext, clock: PolicyClock
) -> Any:
    clock.start()
    agent = asyncio.create_task(run_in_thread(env.run_agent, item, endpoint, ctx, timeout=None))
    try:
        while clock.left and not agent.done():
            await asyncio.wait([agent], timeout=CLOCK_POLL_SECONDS)
        return agent.result() if agent.done() else None
    finally:
        clock.stopped = not agent.done()
        await cancel([agent])


async def run_agent(env: Env, task: Task, server: RecordingServer, task_id: str) -> AgentResult:
    """Runs the built-in loop, or else the environment's own agent on a temporary endpoint."""
    if not env.has_own_agent():
        return await run_agent_loop(task, server, task_id)
    endpoints = EndpointServer()
    await endpoints.start()
    try:
        return await run_own_agent(env, task, server, task_id, endpoints)
    finally:
        await endpoints.close()


class _MeteredModel:
    """Enforces the task's limits on an external agent, and records what it did."""

    def __init__(self, task: Task, server: RecordingServer, clock: PolicyClock) -> None:
        self._task = task
        self._clock = clock
        self._server = server
        self._requests = 0
        self.result = AgentResult(messages=[])
        self.hit_limit = False
        self.lost: Lost | None = None

    async def chat(self, request: ChatRequest) -> ChatCompletion:
        if not self._clock.left:
            limit = f"An agent may spend {self._clock.limit:g} s."
            raise Refused(400, "time_limit_exceeded", limit)
        with self._clock.waiting():
            return await self._chat(request)

    async def _chat(self, request: ChatRequest) -> ChatCompletion:
        task, messages = self._task, list(map(with_thought_once, request.conversation()))
        if self._requests >= task.max_turns:
            self.hit_limit = True
            raise Refused(400, "turn_limit_exceeded", f"An episode has {task.max_turns} turns.")
        self._requests += 1
        asked = request.max_completion_tokens or request.max_tokens or task.max_tokens
        try:
            completion = await self._server.chat_completion(
                messages=messages,
                tools=request.schemas(),
                tool_choice=request.tool_choice,
                n=request.n or 1,
                stop=request.stop,
                temperature=task.temperature,
                max_tokens=min(asked, task.max_tokens),
            )
        except UnrenderableReply as error:
            self.hit_limit = True
            raise Refused(400, "unrenderable_reply", str(error)) from error
        except ContextFull as error:
            self.hit_limit = self.result.turns_used > 0
            # Agents and LiteLLM know a full window by OpenAI's words for it.
            size = f"{window} tokens" if (window := window_in(str(error))) else "exceeded"
            message = f"This model's maximum context length is {size}: {error}"
            raise Refused(400, "context_length_exceeded", message) from error
        except ValueError as error:
            raise Refused(400, "invalid_request", str(error)) from error
        except Exception as error:
            self.lost = error.lost if isinstance(error, EpisodeLost) else Lost.to(error, "worker")
            raise Refused(500, "episode_lost", self.lost.cause) from error
        self._record(messages, completion.choices)
        return completion

    def _record(self, messages: list[Message], choices: list[Any]) -> None:
        """`result.messages` follows the first choice. Each other is a conversation of its own."""
        result, (choice, *others) = self.result, choices
        result.messages = [*messages, _as_stored(choice.message)]
        known = result.conversations
        for index in reversed(range(len(known))):
            if len(known[index]) <= len(messages) and all(
                map(same_message, known[index], messages)
            ):
                known[index] = result.messages
                break
        else:
            known.append(result.messages)
        known += ([*messages, _as_stored(other.message)] for other in others)
        result.turns_used += 1
        result.truncated = choice.finish_reason == "length"
        result.reasoning_per_turn.append(reasoning_of(choice.message))
        result.malformed_calls += len(getattr(choice.message, "malformed_calls", ()))


def _as_stored(reply: Any) -> Message:
    message = reply.model_dump(exclude_none=True)
    if thought := reasoning_of(reply):
        message.pop("reasoning", None)  # Stored under one name, whichever the server uses.
        message["reasoning_content"] = thought
    return with_thought_once(message)
