"""Serves one copy of the policy.

Every sampled token knows the version of the weights that sampled it. An update interrupts the
requests in flight. Their callers continue them under the new weights, from an empty prefix cache.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import ray

from actors.config import EngineConfig
from actors.engines.backend import (
    ADAPTER_PREFIX,
    AdapterServer,
    Backend,
    Checksums,
    Completion,
    HealthCheck,
    Inspectable,
    Inspection,
    Pingable,
    Receiver,
    Sampling,
    Scorer,
    Sleeper,
)
from actors.engines.duties import NO_DUTIES, Duties
from actors.engines.staging import SharedFile, Staging, file_stamps
from actors.engines.start import start_backend
from actors.model_files import ModelFiles
from actors.rpc.batching import TakesBatches
from actors.rpc.file_transfer import FileEndpoint
from actors.rpc.status import Meter, Status
from actors.worker_process import scratch_folder

PROBE_PROMPT = list(range(11, 19))
"""Every vocabulary has these ids."""
PROBE = Sampling(max_tokens=2, temperature=1.0)
PROBE_SECONDS = 120
Load = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class Evidence:
    """What an engine shows of its new weights. A part that it cannot give is None."""

    held: Checksums | None = None
    blank: Checksums | None = None
    """What it held before, if these are its first weights."""
    probe: Completion | None = None
    warnings: tuple[str, ...] = ()


class Engine(TakesBatches, FileEndpoint):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("engine")
        self._backend: Backend | None = None
        self._staging = Staging(Path(self._folder.name))
        self._duties = NO_DUTIES
        self._is_asleep = False
        self._version = -1
        self._answers_probes = True
        self._serving = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()
        self._in_flight = 0
        self._meter = Meter()

    async def start(
        self,
        config: EngineConfig,
        files: ModelFiles,
        seed: int,
        alone: bool = False,
        duties: Duties = NO_DUTIES,
    ) -> None:
        """`config` has its GPU share, dtype and context length filled in."""
        folder = files.unpack(Path(self._folder.name) / "model")
        self._backend = start_backend(config, folder, seed, alone, duties)
        self._duties, self._staging.in_memory = duties, duties.takes_turns
        self._staging.copies_shared = bool(config.plugin)
        if duties.own_weights:
            self._version = 0
            self._serving.set()

    async def locate(self) -> tuple[list[str], Path]:
        """Returns the GPUs that Ray gave this actor, and a folder for files in transit."""
        return [str(gpu) for gpu in ray.get_gpu_ids()], Path(self._folder.name) / "transit"

    async def file_stamps(self, folder: Path) -> dict[str, tuple[int, int]]:
        return file_stamps(folder)

    async def has_weights(self) -> bool:
        return self._version >= 0

    async def sleep(self) -> None:
        """Leaves the GPUs to the trainer, until the next weights. Requests wait meanwhile."""
        assert isinstance(self._backend, Sleeper)
        if not self._is_asleep:
            await self._stop_serving()
            await self._backend.sleep(keeps_weights=bool(self._duties.adapter_rank))
            self._is_asleep = True

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        async with self._request() as backend:
            piece = await backend.sample(prompt_ids, sampling)
        self._meter.sums["prompt_tokens"] += len(prompt_ids)
        self._meter.sums["cached_tokens"] += piece.cached_tokens
        return replace(piece, versions=[self._version] * len(piece.token_ids))

    async def score(self, sequences: list[list[int]]) -> list[list[float]]:
        """For each sequence, the logprob at temperature 1 of every token but the first."""

        async def score_one(ids: list[int]) -> list[float]:
            async with self._request() as backend:
                assert isinstance(backend, Scorer), "this engine's back end has no `score`"
                return await backend.score(ids)

        return await asyncio.gather(*map(score_one, sequences))

    async def stage_weights(self, index: int, bucket: bytes) -> None:
        """Sampling continues meanwhile."""
        await self._staging.add_bucket(index, bucket)

    async def stage_shared(self, index: int, bucket: SharedFile) -> str | None:
        """Returns why it cannot read the trainer's memory, if it cannot."""
        return await self._staging.add_shared(index, bucket)

    async def stage_adapter(self, adapter: bytes) -> None:
        await self._staging.set_adapter(adapter)

    async def load_weights(self, version: int, probes: bool = False) -> Evidence:
        """Switches to the staged weights, the staged adapter or both."""
        backend, staged = self._backend, self._staging
        assert backend
        keeps_base = staged.adapter and not staged.buckets
        load = None if keeps_base else partial(backend.load, staged.buckets)
        evidence = await self._switch_to(version, load, probes, staged.adapter)
        staged.clear()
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
        self._staging.clear()
        self._folder.cleanup()
        backend, self._backend = self._backend, None
        if backend:
            backend.close()

    @asynccontextmanager
    async def _request(self) -> AsyncIterator[Backend]:
        """Waits out a weight update, and holds up the next."""
        while not self._serving.is_set():
            await self._serving.wait()
        assert self._backend
        self._in_flight += 1
        self._idle.clear()
        try:
            with self._meter.working():
                yield self._backend
        except Exception:
            self._die_with_backend()
            raise
        finally:
            self._in_flight -= 1
            if self._in_flight == 0:
                self._idle.set()

    def _die_with_backend(self) -> None:
        """Exits if the back end has died, so that callers see one kind of failure for both."""
        if isinstance(self._backend, HealthCheck) and self._backend.has_died():
            self._folder.cleanup()
            os._exit(1)

    async def _stop_serving(self) -> None:
        assert self._backend
        self._serving.clear()
        # Repeated, because a request may reach the back end just after an interrupt.
        while self._in_flight:
            await self._backend.interrupt()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), 0.1)

    async def _switch_to(
        self, version: int, load: Load | None, probes: bool, adapter: Path | None = None
    ) -> Evidence:
        """Nothing is in flight during `load`. If it fails, the engine serves nothing more."""
        backend = self._backend
        assert backend
        await self._stop_serving()
        sleeper = backend if self._is_asleep and isinstance(backend, Sleeper) else None
        if sleeper:
            await sleeper.wake_weights()
        evidence = await self._load(load) if load else Evidence()
        if adapter:
            assert isinstance(backend, AdapterServer)
            held = {ADAPTER_PREFIX + n: c for n, c in (await backend.load_adapter(adapter)).items()}
            evidence = replace(evidence, held=(evidence.held or {}) | held)
        if sleeper:
            await sleeper.wake_cache()
            self._is_asleep = False
        # Before the waiting requests go on, or the probe would queue behind them.
        if probes and self._answers_probes:
            evidence = await self._with_probe(backend, evidence)
        self._version = version
        self._serving.set()
        return evidence

    async def _load(self, load: Load) -> Evidence:
        blank = await self._inspect() if self._version < 0 else Inspection({})
        await load()
        held = await self._inspect()
        return Evidence(held.checksums or None, blank.checksums or None, None, (*held.warnings,))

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
