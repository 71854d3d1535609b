"""Exceptions that a benchmark asks of a run's actors, by making files in a folder."""

import os
import threading
from collections.abc import Sequence
from pathlib import Path

from actors.engines.backend import Completion, Sampling
from actors.engines.engine import PROBE_PROMPT
from actors.engines.vllm_backend import VllmBackend

FOLDER_VARIABLE = "CHAOS_FAULTS"


def raise_if_asked(place: str) -> None:
    """Raises once for each request, in the first process that sees it."""
    try:
        (Path(os.environ[FOLDER_VARIABLE]) / place).unlink()
    except (KeyError, FileNotFoundError):
        return
    # The lock keeps it from pickling, which is the harder case.
    raise RuntimeError(f"an injected fault in {place}", threading.Lock())


class FlakyVllm(VllmBackend):
    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        if prompt_ids != PROBE_PROMPT:
            raise_if_asked("sample")
        return await super().sample(prompt_ids, sampling)

    async def load(self, buckets: Sequence[Path]) -> None:
        raise_if_asked("load")
        await super().load(buckets)
