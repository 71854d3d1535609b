"""Runs the command of `env.harness` as an episode's agent."""

import asyncio
import logging
from contextlib import suppress
from functools import cache

from environments.endpoint import Endpoint
from environments.episode import workspaces
from environments.episode.bridge import Bridge
from environments.harness import inside
from environments.harness.inside import HarnessExit
from environments.harness.tunnel import BrokenRelay, Tunnel
from environments.messages import Message, text_of
from environments.tool_context import ToolContext
from sandboxes.interface import SandboxError
from sandboxes.wire import KILLED

log = logging.getLogger(__name__)

SHOWN_CHARS = 300


class HarnessFailed(Exception):
    """The harness ended before the policy had a say."""


async def run_harness(
    command: str, prompt: list[Message], endpoint: Endpoint, ctx: ToolContext
) -> HarnessExit:
    """Once the model has replied, any end is scored: the policy can kill its own harness."""
    texts = {"SYSTEM_PROMPT": _text(prompt, "system"), "PROMPT": _text(prompt, "user")}
    if any(message["role"] not in ("system", "user") for message in prompt):
        raise HarnessFailed("env.harness takes a prompt as text, so it can hold no earlier replies")
    workspace = workspaces.get(ctx.task_id)
    try:
        # Through `ctx`, the wait for a sandbox is not the agent's time.
        start = inside.start, command, texts, endpoint.api_key, endpoint.model
        await asyncio.to_thread(ctx._use, lambda leased: leased.run_beside(*start))
        async with Tunnel(endpoint, lambda data: workspace.run_beside(inside.send, data)) as tunnel:
            ended = await _relay(workspace, tunnel)
    except SandboxError as error:
        ctx.failure = ctx.failure or error
        raise
    finally:
        with suppress(SandboxError):
            await workspace.run_beside(inside.stop)
    if not tunnel.has_reply:
        said = " ".join(ended.output.split())[-SHOWN_CHARS:]
        refusal = f" The endpoint said: {tunnel.refusal}" if tunnel.refusal else ""
        failure = f"env.harness exited with {ended.exit_code} before any reply: {said}{refusal}"
        raise HarnessFailed(f"{failure}\n{ended.output}")
    if ended.exit_code and not tunnel.refusal:
        _warn_of_exit(ended.exit_code)
    return ended


async def _relay(workspace: Bridge, tunnel: Tunnel) -> HarnessExit:
    while not isinstance(news := await workspace.run_beside(inside.receive), HarnessExit):
        try:
            await tunnel.feed(news)
        except BrokenRelay:
            return HarnessExit(KILLED, "[the relay to the model was corrupted]")
    return news


def _text(prompt: list[Message], role: str) -> str:
    return "\n\n".join(text_of(message) for message in prompt if message["role"] == role)


@cache
def _warn_of_exit(code: int) -> None:
    log.warning(
        f"env.harness exited with {code}, and its episode was scored. "
        "compute_reward finds what it printed in result.agent_output."
    )
