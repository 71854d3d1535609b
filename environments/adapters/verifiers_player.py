"""Plays a verifiers environment's episodes. Whatever verifiers did not score in full is lost."""

import asyncio
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from itertools import count
from typing import Any

from verifiers.v1.clients import ModelContext
from verifiers.v1.configs.client import EvalClientConfig
from verifiers.v1.types import SamplingConfig
from verifiers.v1.utils.compile import resolve_runtime_config, validate_pairing
from verifiers.v1.utils.loaders import load_harness

from environments.data.text_files import InputError
from environments.endpoint import Endpoint
from environments.episode.reward_parts import RESERVED, TOTAL

_free_variables: list[str] = []
_numbers = count()
_shared_servers = AsyncExitStack()
"""It is never closed. verifiers' tool servers end with the thread that started them."""


class Player:
    def __init__(self, env: Any, seat: str) -> None:
        self.env, self._seat = env, seat
        self._task_class = env.taskset.task_type()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._starting = threading.Lock()
        self._is_serving = False
        self._opening = asyncio.Lock()

    def check(self, tasks: Sequence[Any]) -> None:
        """Refuses tasks that cannot run where the policy's agent does."""
        config = self.env.config
        runtime = getattr(config, self._seat).runtime
        harness = load_harness(config.agent_harnesses()[self._seat])
        try:
            validate_pairing(harness, self._task_class, runtime)
            for task in tasks:
                resolve_runtime_config(runtime, task)
        except ValueError as error:
            setting = f"env.args.{self._seat}.runtime.type"
            raise InputError(f"verifiers: {error} Here, that setting is {setting}") from error

    async def play(self, data: dict[str, Any], endpoint: Endpoint) -> dict[str, Any]:
        """Each episode calls from a loop of its own, and tool servers that they share need one."""
        with self._starting:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                threading.Thread(target=self._loop.run_forever, daemon=True).start()
        playing = asyncio.run_coroutine_threadsafe(self._play(data, endpoint), self._loop)
        return verdict(await asyncio.wrap_future(playing), self._seat)

    async def _play(self, data: dict[str, Any], endpoint: Endpoint) -> Any:
        await asyncio.shield(self._serve())
        task_data = self._task_class.data_type().model_validate(data)
        task = self._task_class(task_data, self.env.config.taskset.task)
        with _in_variable(endpoint.api_key) as variable:
            client = EvalClientConfig(base_url=endpoint.base_url, api_key_var=variable)
            context = ModelContext(client=client, model=endpoint.model, sampling=SamplingConfig())
            return await self.env.run_episode(task, context)

    async def _serve(self) -> None:
        async with self._opening:
            if not self._is_serving:
                await _shared_servers.enter_async_context(self.env.serving())
                # The shared proxy would keep a client for every key. Each episode now gets its own.
                self.env._interception = None
                self._is_serving = True


@contextmanager
def _in_variable(key: str) -> Iterator[str]:
    """verifiers reads keys only from variables. Deleting one could fail a thread that lists all."""
    try:
        name = _free_variables.pop()
    except IndexError:
        name = f"ROLLOUT_API_KEY_{next(_numbers)}"
    os.environ[name] = key
    try:
        yield name
    finally:
        _free_variables.append(name)


def verdict(episode: Any, seat: str) -> dict[str, Any]:
    """Returns the policy's weighted `rewards` and its `metrics`, by name."""
    if not episode.ok:
        failed = (error for trace in episode.traces if not trace.ok for error in trace.errors[-1:])
        errors = (f"{error.type}: {error.message}" for error in (*failed, *episode.errors))
        raise RuntimeError(f"verifiers failed: {'; '.join(errors)}")
    traces = [trace for trace in episode.traces if trace.agent.name == seat]
    if len(traces) != 1:
        raise RuntimeError(
            f"the environment ran {seat!r} {len(traces)} times in one episode, which has only one "
            "reward. To compare attempts, use rollout.group_size"
        )
    (trace,) = traces
    if not trace.agent.trainable:
        raise RuntimeError(f"the policy plays {seat!r}, which the environment marks untrainable")
    # Only the agent's own time limit is the policy's doing.
    if trace.is_timeout and trace.stop_condition != "agent_timeout":
        raise RuntimeError(f"verifiers stopped with {trace.stop_condition}")
    if not trace.rewards or None in trace.rewards.values():
        unscored = ", ".join(name for name, reward in trace.rewards.items() if reward is None)
        raise RuntimeError(f"verifiers gave no reward{unscored and ' for '}{unscored}")
    rewards = {
        f"{name}_part" if name in (RESERVED, TOTAL) else name: reward.value
        for name, reward in trace.rewards.items()
    }
    return {"rewards": rewards, "metrics": {**trace.metrics, "stop": trace.stop_condition}}
