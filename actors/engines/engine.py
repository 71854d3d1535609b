"""Serves one copy of the policy.

Every sampled token knows the version of the weights that sampled it. An update interrupts the
requests in flight. Their callers continue them under the new weights, from an empty prefix cache.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from actors.config import EngineConfig
from actors.engines.backend import (
    Backend,
    Checksums,
    Completion,
    HealthCheck,
    Inspectable,
    Inspection,
    Pingable,
    Receiver,
    Sampling,
)
from actors.model_files import ModelFiles
from actors.rpc.batching import TakesBatches
from actors.rpc.status import Meter, Status
from actors.worker_process import cpu_threads, scratch_folder
from environments.loading import load_function

PROBE_PROMPT = list(range(11, 19))
"""Every vocabulary has these ids."""
PROBE = Sampling(max_tokens=2, temperature=1.0)
PROBE_SECONDS = 120


@dataclass(frozen=True)
class Evidence:
    """What an engine shows of its new weights. A part that it cannot give is None."""

    held: Checksums | None = None
    blank: Checksums | None = None
    """What it held before, if these are its first weights."""
    probe: Completion | None = None
    warnings: tuple[str, ...] = ()


class Engine(TakesBatches):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("engine")
        self._backend: Backend | None = None
        self._buckets: list[Path] = []
        self._staging = asyncio.Lock()
        self._version = -1
        self._answers_probes = True
        self._serving = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()
        self._in_flight = 0
        self._meter = Meter()

    async def start(
        self, config: EngineConfig, files: ModelFiles, seed: int, alone: bool = False
    ) -> None:
        """`config` has its GPU share, dtype and context length filled in."""
        folder = files.unpack(Path(self._folder.name) / "model")
        config = config.model_copy(update={"threads": cpu_threads(config.threads, alone)})
        os.environ["OMP_NUM_THREADS"] = str(config.threads)
        backend = config.plugin or config.kind.backend
        assert backend
        self._backend = load_function(backend)(config, folder, seed)

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        while not self._serving.is_set():
            await self._serving.wait()
        assert self._backend
        self._in_flight += 1
        self._idle.clear()
        try:
            with self._meter.working():
                piece = await self._backend.sample(prompt_ids, sampling)
        except Exception:
            self._die_with_backend()
            raise
        finally:
            self._in_flight -= 1
            if self._in_flight == 0:
                self._idle.set()
        self._meter.sums["prompt_tokens"] += len(prompt_ids)
        self._meter.sums["cached_tokens"] += piece.cached_tokens
        return replace(piece, versions=[self._version] * len(piece.token_ids))

    async def stage_weights(self, index: int, bucket: bytes) -> None:
        """Writes a bucket to this node's disk. Sampling continues meanwhile."""
        path = Path(self._folder.name) / f"bucket-{index}.safetensors"
        # A slow write of an abandoned transfer must not end after those of the next one.
        async with self._staging:
            await asyncio.to_thread(path.write_bytes, bucket)
            self._buckets[index:] = [path]

    async def load_weights(self, version: int, probes: bool = False) -> Evidence:
        """Switches to the staged weights."""
        backend = self._backend
        assert backend
        evidence = await self._switch_to(version, lambda: backend.load(self._buckets), probes)
        while self._buckets:
            self._buckets.pop().unlink()
        return evidence

    async def join_broadcast(self, settings: dict[str, Any]) -> None:
        assert isinstance(self._backend, Receiver)
        await self._backend.join_broadcast(settings)

    async def leave_broadcast(self) -> None:
        assert isinstance(self._backend, Receiver)
        await self._backend.leave_broadcast()

    async def receive_weights(
        self, version: int, announcement: dict[str, Any], probes: bool = False
    ) -> Evidence:
        """Switches to the weights that the trainer is broadcasting."""
        backend = self._backend
        assert isinstance(backend, Receiver)
        return await self._switch_to(version, lambda: backend.receive(announcement), probes)

    async def status(self) -> Status:
        self._die_with_backend()
        return self._meter.status()

    async def ping(self) -> None:
        """Hangs if the back end's process has frozen. A load has a deadline of its own."""
        if isinstance(self._backend, Pingable) and self._serving.is_set():
            try:
                await self._backend.ping()
            finally:
                self._die_with_backend()

    async def close(self) -> None:
        self._folder.cleanup()
        backend, self._backend = self._backend, None
        if backend:
            backend.close()

    def _die_with_backend(self) -> None:
        """Exits if the back end has died, so that callers see one kind of failure for both."""
        if isinstance(self._backend, HealthCheck) and self._backend.has_died():
            self._folder.cleanup()
            os._exit(1)

    async def _switch_to(
        self, version: int, load: Callable[[], Awaitable[None]], probes: bool
    ) -> Evidence:
        """Nothing is in flight during `load`. If it fails, the engine serves nothing more."""
        assert self._backend
        self._serving.clear()
        # Repeated, because a request may reach the back end just after an interrupt.
        while self._in_flight:
            await self._backend.interrupt()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), 0.1)
        blank = await self._inspect() if self._version < 0 else Inspection({})
        await load()
        held = await self._inspect()
        evidence = Evidence(
            held.checksums or None, blank.checksums or None, None, (*held.warnings,)
        )
        # Before the waiting requests go on, or the probe would queue behind them.
        if probes and self._answers_probes:
            evidence = await self._with_probe(self._backend, evidence)
        self._version = version
        self._serving.set()
        return evidence

    async def _inspect(self) -> Inspection:
        backend = self._backend
        return await backend.inspect() if isinstance(backend, Inspectable) else Inspection({})

    async def _with_probe(self, backend: Backend, evidence: Evidence) -> Evidence:
        try:
            async with asyncio.timeout(PROBE_SECONDS):
                probe = await backend.sample(list(PROBE_PROMPT), PROBE)
            if not 0 < len(probe.token_ids) == len(probe.logprobs):
                raise ValueError("it gave no tokens with their logprobs")
        except Exception as error:
            self._die_with_backend()
            self._answers_probes = False
            warning = (
                f"it cannot be probed ({error!r}), so its logprobs are checked only on tokens "
                "that are trained while they are fresh"
            )
            return replace(evidence, warnings=(*evidence.warnings, warning))
        return replace(evidence, probe=probe)
