"""Ranks and engines in processes of their own, which a test can kill or freeze."""

import asyncio
import inspect
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.forkserver import ForkServer
from signal import SIGKILL
from types import SimpleNamespace
from unittest import mock

import torch
from ray.exceptions import RayActorError

from actors.config import EngineConfig
from actors.engines.engine import Engine
from actors.engines.vllm_receiver import VllmReceiver
from actors.engines.vllm_receiving_worker import ReceivingWorker
from actors.rpc.batching import RemoteError
from actors.rpc.handle import Handle
from actors.trainer.actor import Trainer
from tests.actors.broadcast import wire
from train.checksums import checksums

SERVER = ForkServer()
"""Imports torch once for all members. The usual server may hold vLLM, which replaces configs."""
SERVER.set_forkserver_preload([__name__, "transformers.models.qwen3.modeling_qwen3", "peft"])


class Rank(Trainer):
    trap = None

    def signal_during_send(self, pid, signal, after=3):
        """By default that is between two parts of a layer which vLLM has fused."""
        self.trap = pid, signal, after

    def outgoing_weights(self):
        trap, self.trap = self.trap, None
        for index, pair in enumerate(super().outgoing_weights()):
            if trap and index == trap[2]:
                os.kill(*trap[:2])
            yield pair

    def communicators(self):
        return len(wire.groups)


class LightWorker(ReceivingWorker):
    """Receives as vLLM's worker does, without its ten seconds of imports."""

    def __init__(self, rank, device):
        self.rank, self.device, self.weights, self.refuses = rank, device, {}, False
        self.weight_transfer_engine, self.vllm_config = self, None
        self.model_update_group = None
        self.thread = ThreadPoolExecutor(1)

    def update_weights(self, announced):
        for name, dtype, shape in zip(*announced.values(), strict=True):
            weight = torch.empty(shape, dtype=getattr(torch, dtype), device=self.device)
            self.model_update_group.broadcast(weight, src=0, stream=None)
            if self.refuses:
                raise KeyError(name)
            self.weights[name] = weight

    def shutdown(self):
        if self.model_update_group:
            self.model_update_group.destroy()

    shutdown_weight_transfer_engine = shutdown
    start_weight_update = finish_weight_update = lambda self: None


class LightEngine(VllmReceiver):
    def __init__(self, gpus=1, device="cpu"):
        self._llm, self.workers = self, [LightWorker(rank, device) for rank in range(gpus)]
        modules = dict.fromkeys(["vllm.utils.nccl", "vllm.config"], mock.MagicMock())
        mock.patch.dict("sys.modules", modules).start()

    async def collective_rpc(self, method, args):
        run = asyncio.get_running_loop().run_in_executor
        return await asyncio.gather(
            *(run(w.thread, getattr(w, method), *args) for w in self.workers)
        )

    async def reset_prefix_cache(self, reset_running_requests):
        return True

    async def receive_weights(self, version, announcement, probes):
        await self.receive(announcement)
        return [checksums(worker.weights.items()) for worker in self.workers]

    def hang_after_loading(self):
        self.reset_prefix_cache = lambda **_: asyncio.Event().wait()

    def refuse_weights(self):
        self.workers[-1].refuses = True

    def communicators(self):
        return len(wire.groups)


class VllmEngine(Engine):
    async def start_wired(self, files):
        own = {
            "worker_cls": "tests.actors.broadcast.vllm_worker.WiredWorker",
            "weight_transfer_config": {"backend": "nccl"},
        }
        config = EngineConfig(gpus=0, dtype="float32", context_length=64, threads=1, vllm=own)
        os.environ["VLLM_WORKER_MULTIPROC_METHOD"] = "spawn"
        await self.start(config, files, seed=0)

    async def census(self):
        """Returns the worker's process id, and how many communicators it holds."""
        return (await self._backend._llm.collective_rpc("census"))[0]

    async def holds_every_layer(self):
        """During a reload, vLLM's layers are placeholders."""
        return None not in (await self._backend.inspect()).checksums.values()

    async def is_serving(self):
        return self._serving.is_set()


def serve(create, pipe, on_gpu):
    os.setpgid(0, 0)
    if not on_gpu:
        wire.install()
    mock.patch("ray.util.get_node_ip_address", return_value="127.0.0.1").start()
    torch.set_num_threads(1)
    actor, loop = create(), asyncio.new_event_loop()
    while True:
        method, args = pipe.recv()
        try:
            answer = getattr(actor, method)(*args)
            pipe.send(loop.run_until_complete(answer) if inspect.isawaitable(answer) else answer)
        except Exception as error:
            pipe.send(RemoteError.wrap(error))


def visible_as(gpu):
    if gpu is None:
        return ""
    visible = os.getenv("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[gpu] if visible else str(gpu)


class Answer:
    def __init__(self, call):
        self.future = lambda: call

    def __await__(self):
        return asyncio.shield(asyncio.wrap_future(self.future())).__await__()


class Member:
    """Takes calls in turn, as a Ray actor does. A call goes on if its caller gives up."""

    def __init__(self, name, create, gpu=None):
        context = multiprocessing.get_context("forkserver" if gpu is None else "spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=serve, args=(create, theirs, gpu is not None))
        fork = SERVER.connect_to_new_process
        with (
            mock.patch("multiprocessing.forkserver.connect_to_new_process", fork),
            mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES=visible_as(gpu)),
        ):
            self._process.start()
        theirs.close()
        self.pid, self._thread = self._process.pid, ThreadPoolExecutor(1)
        self.handle = Handle(name, self, timeout=200)

    def __getattr__(self, method):
        def remote(*args):
            call = self._thread.submit(self._call, method, args)
            return Answer(call)

        return SimpleNamespace(remote=remote)

    def _call(self, method, args):
        try:
            self._pipe.send((method, args))
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise RayActorError from None
        if isinstance(answer, RemoteError):
            raise answer
        return answer

    def kill(self):
        if self._process.is_alive():
            with suppress(ProcessLookupError):  # It has yet to make its process group.
                os.killpg(self.pid, SIGKILL)
            self._process.kill()
        self._process.join()


def light_engine(name, gpus=1, gpu=None):
    return Member(name, partial(LightEngine, gpus, "cpu" if gpu is None else "cuda"), gpu)
