"""How much of a young adapter's effect on logprobs survives bfloat16, served apart or merged.

SmolLM2-135M takes steps at the recipes' rate towards one text. The share is the slope of each
token's change in logprob against its change in float32.
"""

import copy
import inspect

import numpy as np
import torch
from transformers import AutoTokenizer

from parsers.masks import NOT_SAMPLED
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import Model, load_model
from train.weights import named_weights

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TOKENS, STEPS = 384, (10, 20, 40)


@torch.no_grad()
def logprobs(model: Model, ids: list[int]) -> np.ndarray:
    with torch.autocast("cpu", torch.bfloat16, enabled=model.dtype == torch.bfloat16):
        logits = model(torch.tensor([ids])).logits[0, :-1]
    return logits.float().log_softmax(-1)[range(len(ids) - 1), ids[1:]].numpy()


def main() -> None:
    ids = AutoTokenizer.from_pretrained(MODEL).encode(inspect.getdoc(inspect) or "")[:TOKENS]
    exact = load_model(MODEL)
    merged = copy.deepcopy(exact)
    for weight in merged.parameters():
        weight.data = weight.data.bfloat16()
    config = TrainConfig(lora_rank=32, dtype="bfloat16", max_grad_norm=1e9)
    learner = Learner(copy.deepcopy(exact), config, Objective(AlgorithmConfig(importance_cap=2)))
    models = {"float32": exact, "adapter": learner.model, "merged": merged}
    first = {name: logprobs(model, ids) for name, model in models.items()}
    group = {"tokens": [ids], "masks": [[NOT_SAMPLED, *ids[1:]]], "scores": [1.0]}
    group |= {"advantages": [[1.0] * len(ids)], "inference_logprobs": [[1.0, *first["adapter"]]]}
    print("| Step | Mean change in float32 | Adapter | Merged |\n|---|---|---|---|")
    for step in range(1, STEPS[-1] + 1):
        learner.step([group])
        if step in STEPS:
            for model in (exact, merged):
                model.load_state_dict(dict(named_weights(learner.model, model.dtype)))
            true, *others = (logprobs(m, ids) - first[name] for name, m in models.items())
            shares = " | ".join(f"{own @ true / (true @ true):.2f}" for own in others)
            print(f"| {step} | {np.abs(true).mean():.4f} | {shares} |")


if __name__ == "__main__":
    main()
