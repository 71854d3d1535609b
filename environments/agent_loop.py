"""The agent loop: the model replies, its calls run, and their results go back to it.

Whatever the model gets wrong becomes an error result and another turn. Faults of the
infrastructure are raised, so that they cannot be scored as the model's answer.
"""

import json
import math
import uuid
from collections.abc import Awaitable, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from environments.compaction import Compaction, estimate
from environments.episode import workspaces
from environments.episode.policy_time import agent_seconds
from environments.episode.replies import Call, read_reply, reasoning_of
from environments.episode.workspace import TOO_DEEP, ResultBudget, ToolOutcome, ToolRequest
from environments.messages import ChatServer, Message, Tools
from environments.models.managed_server import ContextFull
from environments.thoughts import without_thoughts
from environments.turns import NextTurn
from parsers.bridge import TemplateError
from parsers.masks import PLACEHOLDER

_tool_executor = ThreadPoolExecutor(128, "environment")
"""Runs an environment's own blocking calls. Tools do not use it, so shutting it down is safe."""


def resize_tool_pool(max_workers: int) -> None:
    # In place, since environments import the executor by name. Threads start on demand.
    _tool_executor._max_workers = max_workers


@dataclass
class ToolError:
    turn: int
    tool_name: str
    arguments: str
    error: str
    tool_result: str


@dataclass
class AgentResult:
    messages: list[Message]
    managed_state: dict[str, Any] | None = None
    turns_used: int = 0
    finished_naturally: bool = False
    reasoning_per_turn: list[str | None] = field(default_factory=list)
    tool_errors: list[ToolError] = field(default_factory=list)
    truncated: bool = False
    """A limit ended the episode: turns, time, the length of a reply, or the context window."""
    malformed_calls: int = 0
    info: dict[str, Any] = field(default_factory=dict)
    """`compute_reward` may fill this with JSON values, which are stored with the episode."""
    reward_parts: dict[str, float] = field(default_factory=dict)
    """The named parts that `compute_reward` returned, once it has."""
    seconds_used: float = 0
    """The policy's own time, which its time limit bounds. No wait for an engine is part of it."""
    conversations: list[list[Message]] = field(default_factory=list)
    """Every conversation of the episode, oldest first. A rewritten history starts a new one."""
    agent_output: Any = None
    """What `run_agent` returned."""
    agent_error: str | None = None
    """What `run_agent` raised, if the policy's mistake made it raise."""
    turn_rewards: list[float] = field(default_factory=list)
    """A reward for each turn, from `between_turns` or set by `compute_reward`."""
    state: dict[str, Any] = field(default_factory=dict)
    """For `between_turns` to keep its own values in. Snapshots need them to be JSON."""
    tools: Tools = field(default_factory=list)
    """All the tools that were offered, if MCP servers added to those of the task."""


AfterTurn = Callable[[AgentResult], Awaitable[None]]
"""Is called between turns, once every tool call has its result."""
BetweenTurns = Callable[[AgentResult, float], Awaitable[NextTurn | None]]
"""Steers the episode after each turn. It is also given the seconds that the policy has left."""


class HermesAgentLoop:
    def __init__(
        self,
        server: ChatServer,
        tool_schemas: Tools,
        valid_tool_names: Collection[str],
        max_turns: int = 30,
        task_id: str | None = None,
        temperature: float = 1.0,
        max_tokens: int | None = None,
        extra_body: dict[str, Any] | None = None,
        budget_config: ResultBudget | None = None,
        time_limit: float | None = None,
        after_turn: AfterTurn | None = None,
        between_turns: BetweenTurns | None = None,
        compaction: Compaction | None = None,
    ) -> None:
        self.server = server
        self.tool_schemas = tool_schemas
        self.valid_tool_names = valid_tool_names
        self.max_turns = max_turns
        self.task_id = task_id or uuid.uuid4().hex
        self.temperature = temperature
        self.max_tokens = max_tokens
        self.extra_body = extra_body
        self.budget_config = budget_config
        self.time_limit = time_limit
        self.after_turn = after_turn
        self.between_turns = between_turns
        self.compaction = compaction

    async def run(self, messages: list[Message]) -> AgentResult:
        """Extends `messages` in place until the model answers without a call."""
        return await self.go_on(AgentResult(messages))

    async def go_on(self, result: AgentResult, prompt: list[Message] | None = None) -> AgentResult:
        """Resumes after the turns that `result` already holds. Compaction keeps `prompt`."""
        messages, prompt = result.messages, prompt or list(result.messages)
        time_limit = agent_seconds(self.time_limit)

        def has_turn_left() -> bool:
            return result.turns_used < self.max_turns and result.seconds_used < time_limit

        while has_turn_left():
            try:
                response = await self._ask(messages)
            except ContextFull:
                if result.turns_used == 0:
                    raise  # The task is too long for the model, which is no fault of the policy.
                if not (self.compaction and len(messages) > len(prompt)):
                    break
                _start_over(result, self.compaction.trim(prompt, messages))
                continue
            result.turns_used += 1
            choice = response.choices[0]
            calls, counted = self._record_reply(choice.message, result), len(messages)
            await self._answer_calls(calls, result, time_limit - result.seconds_used)
            step = await self._steer(result, time_limit - result.seconds_used)
            added, history = step.added(), step.new_history()
            if step.done or not (calls or added or history):
                result.finished_naturally = getattr(choice, "finish_reason", None) != "length"
                break
            if not has_turn_left():
                break
            if history is not None:
                _start_over(result, history)
            messages += added
            if self.compaction and history is None:
                used = getattr(getattr(response, "usage", None), "total_tokens", None)
                size = used + estimate(messages[counted:]) if used else estimate(messages)
                if size > self.compaction.at_tokens:
                    shorter = await self.compaction.shorten(prompt, messages, self._summarise)
                    _start_over(result, shorter)
            if self.after_turn:
                await self.after_turn(result)
        result.truncated = not result.finished_naturally
        result.conversations.append(messages)
        state = self.server.get_state() if hasattr(self.server, "get_state") else None
        result.managed_state = None if state is None or PLACEHOLDER in state else state
        return result

    async def _steer(self, result: AgentResult, seconds: float) -> NextTurn:
        if not self.between_turns:
            return NextTurn()
        step = await self.between_turns(result, max(seconds, 0)) or NextTurn()
        result.turn_rewards.append(float(step.reward))
        return step

    async def _summarise(self, messages: list[Message]) -> str:
        """The tools are still offered, so that the summary extends the same token sequence."""
        try:
            reply = (await self._ask(messages)).choices[0].message
        except (ContextFull, TemplateError):  # Some templates take no user after a tool.
            return ""
        if hasattr(self.server, "join_last_turns"):
            self.server.join_last_turns()
        return without_thoughts(read_reply(reply, self.tool_schemas)[0]).strip()

    async def _ask(self, messages: list[Message]) -> Any:
        optional = {
            "tools": self.tool_schemas,
            "max_tokens": self.max_tokens,
            "extra_body": self.extra_body,
        }
        return await self.server.chat_completion(
            messages=messages,
            n=1,
            temperature=self.temperature,
            **{name: value for name, value in optional.items() if value},
        )

    def _record_reply(self, reply: Any, result: AgentResult) -> list[Call]:
        message, calls = read_reply(reply, self.tool_schemas)
        result.messages.append(message)
        result.reasoning_per_turn.append(reasoning_of(reply))
        result.malformed_calls += sum(call.unreadable is not None for call in calls)
        return calls

    async def _answer_calls(self, calls: list[Call], result: AgentResult, seconds: float) -> None:
        checked = [self._check(call, None if seconds == math.inf else seconds) for call in calls]
        requests = [request for request in checked if isinstance(request, ToolRequest)]
        outcomes = []
        if requests:
            outcomes = await workspaces.get(self.task_id).call_tools(requests, self.budget_config)
            result.seconds_used += sum(outcome.seconds for outcome in outcomes)
        for call, entry in zip(calls, checked, strict=True):
            outcome = outcomes.pop(0) if isinstance(entry, ToolRequest) else entry
            result.messages.append(
                {"role": "tool", "tool_call_id": call.id, "content": outcome.result}
            )
            if outcome.error is not None:
                turn, arguments = result.turns_used, call.arguments[:200]
                error = ToolError(turn, call.name, arguments, outcome.error, outcome.result)
                result.tool_errors.append(error)

    def _check(self, call: Call, time_left: float | None) -> ToolRequest | ToolOutcome:
        """Returns the request to run, or the error result that answers an invalid call."""
        if call.unreadable is not None:
            return _refusal(f"The tool call could not be read: {call.unreadable}")
        if call.name not in self.valid_tool_names:
            known = ", ".join(sorted(self.valid_tool_names))
            return _refusal(f"Unknown tool {call.name!r}. The tools are: {known}")
        try:
            arguments = json.loads(call.arguments or "{}")
        except (ValueError, RecursionError) as error:
            return _refusal(f"The arguments are not valid JSON: {error}")
        if not isinstance(arguments, dict):
            return _refusal("The arguments must be a JSON object")
        request = ToolRequest(call.name, arguments, time_left=time_left)
        return _refusal(TOO_DEEP) if request.is_too_deep else request


def _start_over(result: AgentResult, history: list[Message]) -> None:
    result.conversations.append(list(result.messages))
    result.messages[:] = history


def _refusal(error: str) -> ToolOutcome:
    return ToolOutcome(json.dumps({"error": error}), error)
