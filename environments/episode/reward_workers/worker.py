"""A reward worker's life: it runs one job after another on its main thread."""

import contextvars
import signal
import socket
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from environments.episode import workspaces
from environments.episode.reward_workers.channel import Channel
from environments.episode.reward_workers.inheritance import Inheritance
from environments.episode.reward_workers.origins import is_library
from environments.episode.reward_workers.stand_ins import ParentsSandboxes, Remote
from environments.episode.reward_workers.wire import WAY_OUT, Codec
from environments.episode.reward_workers.worker_state import WorkerState


@dataclass(frozen=True)
class Done:
    answer: bytes
    """The pickle of the job's value and of its error, one of which is None."""
    changes: dict[str, bytes]
    problems: dict[str, str]
    imported: list[str]
    """Libraries that the job was the first to import."""


def work(
    env: Any, inheritance: Inheritance, tokens: dict[str, Any], connection: socket.socket
) -> None:
    codec = Codec(inheritance.by_id)
    Remote.channel = channel = Channel(connection, codec)
    workspaces.delegate(ParentsSandboxes(channel))
    state = WorkerState(env, channel, tokens)
    np.random.seed()  # Or all workers would draw the same numbers. Python reseeds `random` itself.
    while True:
        job, known = channel.next_job(), len(sys.modules)
        state.begin()
        answer = _answer(env, channel, job)
        if not channel.is_ours:  # The reward forked, and its child came back here too.
            return
        signal.alarm(0)  # One that the reward left would end the next.
        changes, problems = state.end()
        inheritance.flush()
        imported = list(sys.modules)[known:] if len(sys.modules) > known else []
        done = Done(answer, changes, problems, list(filter(is_library, imported)))
        channel.finish_job(codec.dumps(done))


def _answer(env: Any, channel: Channel, job: bytes) -> bytes:
    codec = channel.codec
    try:
        function, ticket, args = codec.loads(job)
        value = contextvars.Context().run(function, env, ticket.redeem(channel), *args)
    except Exception as error:
        return codec.dumps_error(error)
    try:
        return codec.dumps((value, None))
    except Exception as error:
        return codec.dumps_error(TypeError(f"its results must pickle, but: {error}. {WAY_OUT}"))
