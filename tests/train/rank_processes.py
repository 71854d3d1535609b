"""Real ranks, each in a process of its own: over gloo, or over NCCL with a GPU each."""

import multiprocessing
import socket
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing.forkserver import ForkServer
from unittest import mock

import torch

from actors.trainer.rendezvous import join
from train.ranks import Ranks

SERVER = ForkServer()
"""Imports torch once for all ranks. The usual server may hold vLLM, which replaces configs."""
SERVER.set_forkserver_preload([__name__, "train.learner", "peft"])


def connect(ranks, listener):
    """As ranks on different nodes do."""
    torch.set_num_threads(1)
    if ranks.device.type == "cuda":
        torch.cuda.set_device(ranks.device)
    with mock.patch("ray.util.get_node_ip_address", return_value="127.0.0.1"):
        join(ranks, listener.getsockname(), listener if ranks.first else None, timeout=200)


@contextmanager
def real_ranks(count, on_gpus=False):
    """Yields what calls a function on every rank, and returns the first one's answer."""
    context = multiprocessing.get_context("spawn" if on_gpus else "forkserver")
    devices = [torch.device(f"cuda:{index}" if on_gpus else "cpu") for index in range(count)]
    with ExitStack() as stack:
        processes = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in range(count)]

        def call(function, *args):
            calls = [
                process.submit(function, Ranks(devices[index], index, count), *args)
                for index, process in enumerate(processes)
            ]
            answer, *_ = (call.result() for call in calls)
            return answer

        forking = mock.patch(
            "multiprocessing.forkserver.connect_to_new_process", SERVER.connect_to_new_process
        )
        with forking, socket.create_server(("127.0.0.1", 0)) as listener:
            call(connect, listener)
        yield call
