"""The workload's requests straight to vLLM, with an engine's own settings.

It is vLLM's offline class, in this process, and gets all the requests of a turn in one call.
"""

import os
import random
from pathlib import Path
from statistics import fmean

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.engines.vllm_backend import sampling_parameters
from actors.engines.vllm_settings import engine_arguments, engine_variables
from benchmarks.runs import add_line
from benchmarks.shape import RESULT_TOKENS, Shape, baseline_arguments
from train.allocator import keep_freed_memory

BYTE_IDS = range(2, 258)


def sample_for_ever(shape: Shape, model: Path, config: EngineConfig, folder: Path) -> None:
    os.environ.update(engine_variables(config), OMP_NUM_THREADS=str(config.threads))
    from vllm import LLM

    settings = engine_arguments(config, model, seed=0) | {"load_format": "auto"}
    llm, rng = LLM(**settings), random.Random(0)
    parameters = sampling_parameters(Sampling(shape.reply, temperature=1.0))
    result = rng.choices(BYTE_IDS, k=RESULT_TOKENS)
    while True:
        prompts = [rng.choices(BYTE_IDS, k=shape.prompt) for _ in range(shape.groups)]
        sequences = [list(prompt) for prompt in prompts for _ in range(shape.group_size)]
        for turn in range(shape.tool_turns + 1):
            for sequence in sequences if turn else ():
                sequence += result
            requests = [{"prompt_token_ids": list(sequence)} for sequence in sequences]
            outputs = llm.generate(requests, parameters, use_tqdm=False)
            for sequence, output in zip(sequences, outputs, strict=True):
                sequence += output.outputs[0].token_ids
        add_line(folder, {"episodes/tokens_mean": fmean(map(len, sequences))})


if __name__ == "__main__":
    shape, model, (engine,), folder = baseline_arguments()
    keep_freed_memory()  # An engine has vLLM's tcmalloc for that.
    sample_for_ever(shape, model, EngineConfig.model_validate_json(engine), folder)
