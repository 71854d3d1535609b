"""Enforces a task's limits on an environment's own agent, and records what the agent did."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from openai.types.chat import ChatCompletion

from environments.agent_loop import AgentResult
from environments.endpoint import ChatRequest, Refused
from environments.endpoint.errors import CONTEXT_FULL
from environments.endpoint.reply import as_stored
from environments.episode.policy_errors import Exchange
from environments.episode.policy_time import PolicyClock
from environments.episode.replies import reasoning_of
from environments.messages import Message, same_message
from environments.models.managed_server import ContextFull, UnrenderableReply
from environments.models.overflow import window_in
from environments.outcome import EpisodeLost, Lost
from environments.task import Task
from environments.thoughts import with_thought_once

GRACE_SECONDS = 3
"""How long an agent may go on once no request of its can succeed."""
MAX_REFUSALS = 100
"""A refused request costs no turn, since an agent may shorten its history step by step."""

_FULL_WINDOW = "this model's maximum context length is"
"""LiteLLM knows a full window by these words. Agents built on it retry every other 400."""


class MeteredModel:
    def __init__(self, task: Task, server: Any, clock: PolicyClock) -> None:
        self._task, self._server, self._clock = task, server, clock
        self._turns_begun = self._refusals = 0
        self._is_over = self._is_full = False
        self.result = AgentResult(messages=[])
        self.latest: Exchange | None = None
        """The last request and its reply, until the agent makes another."""
        self.lost: Lost | None = None
        self.refusal: Refused | None = None

    @property
    def hit_limit(self) -> bool:
        """A full window stops counting once the agent has found a way to go on."""
        return self._is_over or self._is_full

    async def chat(self, request: ChatRequest) -> ChatCompletion:
        self.latest = None
        self._admit()
        task, messages = self._task, _conversation(request)
        asked = request.max_completion_tokens or request.max_tokens or task.max_tokens
        self._turns_begun += 1
        try:
            with self._clock.waiting(), self._refusing():
                completion = await self._server.chat_completion(
                    messages=messages,
                    tools=request.schemas(),
                    tool_choice=request.tool_choice,
                    n=request.n or 1,
                    stop=request.stop,
                    temperature=task.temperature,
                    max_tokens=min(asked, task.max_tokens),
                )
        except Refused as refusal:
            self.refusal = refusal
            self._turns_begun -= 1
            self._refusals += 1
            if self._refusals >= MAX_REFUSALS:
                self._wind_down()
            raise
        self._record(messages, completion.choices)
        self._is_full, self._refusals = False, 0
        self.latest = Exchange(request, self.result.messages[-1], self.result.truncated)
        return completion

    def count_tokens(self, request: ChatRequest) -> int:
        asked = _conversation(request), request.schemas(), self._task.temperature
        try:
            return int(self._server.count_tokens(*asked))
        except (ValueError, RecursionError, UnrenderableReply) as error:
            raise Refused(400, "invalid_request", str(error)) from error

    def _admit(self) -> None:
        if not self._clock.left:
            code, limit = "time_limit_exceeded", "The episode's time is up"
        elif self._turns_begun >= self._task.max_turns:
            code, limit = "turn_limit_exceeded", f"The turn limit is {self._task.max_turns}"
        else:
            return
        self._is_over = True
        self._wind_down()
        raise Refused(400, code, f"{limit}. Stop, as when {_FULL_WINDOW} reached.")

    def _wind_down(self) -> None:
        self._clock.limit = min(self._clock.limit, self._clock.spent + GRACE_SECONDS)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except UnrenderableReply as error:
            self._is_full = True
            advice = f"Shorten the history or stop, as when {_FULL_WINDOW} reached."
            raise Refused(400, "unrenderable_reply", f"{error}. {advice}") from error
        except ContextFull as error:
            self._is_full = self.result.turns_used > 0
            size = f"{window} tokens" if (window := window_in(str(error))) else "exceeded"
            message = f"{_FULL_WINDOW.capitalize()} {size}: {error}"
            raise Refused(400, CONTEXT_FULL, message) from error
        except (ValueError, RecursionError) as error:
            raise Refused(400, "invalid_request", str(error)) from error
        except Exception as error:
            self.lost = error.lost if isinstance(error, EpisodeLost) else Lost.to(error, "worker")
            self._wind_down()
            raise Refused(500, "episode_lost", self.lost.cause) from error

    def _record(self, messages: list[Message], choices: list[Any]) -> None:
        """`result.messages` follows the first choice. Each other is a conversation of its own."""
        result, (choice, *others) = self.result, choices
        result.messages = [*messages, as_stored(choice.message)]
        known = result.conversations
        for index, earlier in reversed(list(enumerate(known))):
            if len(earlier) <= len(messages) and all(map(same_message, earlier, messages)):
                known[index] = result.messages
                break
        else:
            known.append(result.messages)
        known += ([*messages, as_stored(other.message)] for other in others)
        result.turns_used += 1
        result.truncated = choice.finish_reason == "length"
        result.reasoning_per_turn.append(reasoning_of(choice.message))
        result.malformed_calls += len(getattr(choice.message, "malformed_calls", ()))


def _conversation(request: ChatRequest) -> list[Message]:
    return list(map(with_thought_once, request.conversation()))
