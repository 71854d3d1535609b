"""Runs an Engine in a process of its own, as a run does: vLLM replaces transformers' configs.

The processes fork from one that has imported vLLM, which would otherwise take most of a check.
"""

import asyncio
import multiprocessing
import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from actors.config import EngineConfig
from actors.engines.backend import Completion, Sampling
from actors.engines.duties import NO_DUTIES, Duties
from actors.engines.engine import Engine, Evidence
from actors.engines.vllm_settings import engine_variables
from actors.model_files import ModelFiles

PRELOADED = ["vllm.v1.engine.async_llm", "vllm.v1.engine.core", "actors.engines.vllm_cpu_worker"]
_ERROR_LINE = re.compile(r"\b\w+(?:Error|Exception)(: .*)?$", re.MULTILINE)


class EngineFailed(Exception):
    """The message is the first error in the engine's log, which is the cause of the others."""


class EngineProcess:
    def __init__(self, pool: ProcessPoolExecutor, log: Path) -> None:
        self._pool, self._log = pool, log

    def load(self, buckets: Sequence[bytes], adapter: bytes | None = None) -> Evidence:
        return self.call(_Child.load, buckets, adapter)

    def sample(self, prompts: Sequence[list[int]], sampling: Sampling) -> list[Completion]:
        return self.call(_Child.sample, prompts, sampling)

    def call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return self._pool.submit(_run, method, *arguments).result()
        except Exception as error:
            first = _ERROR_LINE.search(self._log.read_text(errors="replace"))
            raise EngineFailed(first[0] if first else str(error)) from error


@contextmanager
def started(
    config: EngineConfig, files: ModelFiles, log: Path, duties: Duties = NO_DUTIES
) -> Iterator[EngineProcess]:
    for name, value in (engine_variables(config) | {"OMP_NUM_THREADS": "1"}).items():
        os.environ.setdefault(name, value)
    context = multiprocessing.get_context("forkserver")
    forks_vllm = config.backend == "vllm" and not config.gpus
    context.set_forkserver_preload([__name__, *(PRELOADED if forks_vllm else ())])
    log.touch()
    with ProcessPoolExecutor(1, context, _begin, (log, forks_vllm)) as pool:
        engine = EngineProcess(pool, log)
        try:
            engine.call(_Child.start, config, files, duties)
            yield engine
        finally:
            pool.submit(_run, _Child.close).exception()


class _Child:
    engine: Engine
    runner = asyncio.Runner()

    @classmethod
    async def start(cls, config: EngineConfig, files: ModelFiles, duties: Duties) -> None:
        cls.engine = Engine()
        await cls.engine.start(config, files, seed=0, duties=duties)

    @classmethod
    async def load(cls, buckets: Sequence[bytes], adapter: bytes | None) -> Evidence:
        for index, bucket in enumerate(buckets):
            await cls.engine.stage_weights(index, bucket)
        if adapter:
            await cls.engine.stage_adapter(adapter)
        return await cls.engine.load_weights(0)

    @classmethod
    async def sample(cls, prompts: Sequence[list[int]], sampling: Sampling) -> list[Completion]:
        return await asyncio.gather(*(cls.engine.sample(prompt, sampling) for prompt in prompts))

    @classmethod
    async def close(cls) -> None:
        await cls.engine.close()


def _begin(log: Path, forks_vllm: bool) -> None:
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    if forks_vllm:
        from vllm.model_executor.models import registry
        from vllm.v1.engine import utils

        # Each of these would start Python anew, to keep CUDA out of this process.
        registry._run_in_subprocess = lambda fn: fn()
        utils.get_mp_context = lambda: multiprocessing.get_context("fork")


def _run(method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return _Child.runner.run(method(*arguments))
    except Exception as error:  # vLLM's own may not survive pickling.
        raise RuntimeError(f"{type(error).__name__}: {error}") from error
