"""An instant model for `benchmarks.workload_env`, so that a run costs only what lies around it.

    python -m benchmarks.random_model /tmp/model
    rollout process model=/tmp/model env=benchmarks.workload_env env.turns=30 process.groups=4 \\
        engine.plugin=benchmarks.scripted:ScriptedBackend
    rollout train model=/tmp/model env=benchmarks.workload_env train.steps=3 \\
        engine.plugin=benchmarks.scripted:ScriptedBackend train.max_logprob_gap=1e6

It calls `terminal` as often as the prompt asks, and then says that it is done. It counts its calls
in the prompt's tokens, so any engine can continue any episode. Its logprobs are made up, which is
why training needs the wide gap.
"""

import json
import math
import random
import re
from collections.abc import Sequence
from pathlib import Path

from tokenizers import Tokenizer

from actors.config import EngineConfig
from actors.engines.backend import Completion, Sampling

REQUEST = "Work {} times."
_REQUEST = re.compile(REQUEST.format(r"(\d+)"))
OPENING_TOKENS = 64
"""The request lies within this many tokens of the start."""
WORK_FILE = "work"


def work_arguments(pick: int) -> dict[str, str]:
    """Runs the environment's script. `pick` chooses which of its tool times is slept."""
    return {"command": f". ./{WORK_FILE} {pick}"}


class ScriptedBackend:
    def __init__(self, config: EngineConfig, folder: Path, seed: int) -> None:
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._call_id = self._tokenizer.encode("<tool_call>").ids[0]
        self._logprob = -math.log(self._tokenizer.get_vocab_size())
        self._rng = random.Random(seed)

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        request = _REQUEST.search(self._tokenizer.decode(prompt_ids[:OPENING_TOKENS]))
        if not request:
            raise ValueError("the scripted model runs only env=benchmarks.workload_env")
        # The number makes the episodes of a group differ, as sampling would.
        pick = self._rng.randrange(100_000, 1_000_000)
        text = f"Done {pick}."
        if prompt_ids.count(self._call_id) < int(request[1]):
            call = {"name": "terminal", "arguments": work_arguments(pick)}
            text = f"<tool_call>{json.dumps(call)}</tool_call>"
        whole = self._tokenizer.encode(f"{text}<|im_end|>").ids
        ids = whole[: sampling.max_tokens]
        return Completion(ids, [self._logprob] * len(ids), "stop" if ids == whole else "length")

    async def interrupt(self) -> None:
        """No request is ever in flight."""

    async def load(self, buckets: Sequence[Path]) -> None:
        """It has no weights."""

    def close(self) -> None:
        """It holds nothing."""
