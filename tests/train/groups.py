"""ScoredDataGroups that a model could have sampled."""

import random

import torch

from tests.models import reference_logprobs
from train.ranks import whole


def sampled_group(model, scores, seed=0, temperature=0.7):
    """Two-turn sequences of unequal lengths, with the model's own logprobs."""
    rng = random.Random(seed)
    group = {"tokens": [], "masks": [], "inference_logprobs": [], "scores": scores}
    for _ in scores:
        sampled = [flag for flag in (False, True, False, True) for _ in range(rng.randint(1, 6))]
        tokens = [rng.randrange(100) for _ in sampled]
        logprobs = reference_logprobs(model, tokens, temperature)
        group["tokens"].append(tokens)
        group["masks"].append([t if s else -100 for t, s in zip(tokens, sampled, strict=True)])
        group["inference_logprobs"].append(
            [p if s else 1.0 for p, s in zip(logprobs, sampled, strict=True)]
        )
    return group | {"generation_params": {"temperature": temperature}}


def step_metrics(learner, groups):
    """All but the one that describes how the batch was laid out."""
    metrics = learner.step(groups)
    del metrics["train/tokens_saved_share"]
    return metrics


def step_gradients(learner, groups):
    """A step's metrics, and the gradient that its last update gave the optimiser."""
    found = []

    def keep(optimizer, *_):
        parameters = optimizer.param_groups[0]["params"]
        found.append(torch.cat([whole(parameter.grad).flatten() for parameter in parameters]))

    with learner.optimizer.register_step_pre_hook(keep):
        return step_metrics(learner, groups), found[-1]


def branching_groups(seed):
    """Sequences that fork from one another anywhere, repeat, or stop inside one another."""
    rng = random.Random(seed)
    system = [rng.randrange(128) for _ in range(rng.randint(1, 9))]
    groups = []
    for _ in range(rng.randint(2, 3)):
        rows = [system + [rng.randrange(128) for _ in range(rng.randint(2, 20))]]
        for _ in range(rng.randint(2, 5)):
            parent = rng.choice(rows)
            kept = parent[: rng.choice([len(parent), rng.randint(2, len(parent))])]
            rows.append(kept + [rng.randrange(4) for _ in range(rng.choice([0, 1, 7, 30]))])
        masks = [[-100] + [rng.choice([token, -100]) for token in row[1:]] for row in rows]
        masks[0][-1] = rows[0][-1]
        groups.append(
            {
                "tokens": rows,
                "masks": masks,
                "inference_logprobs": [[rng.uniform(-5.5, -4.5) for _ in row] for row in rows],
                "scores": [2.0] + [rng.choice([0.0, 1.0]) for _ in rows[1:]],
                "overrides": [
                    {"temperature": rng.choice([0.7, 1.0]), "set_advantage_to_zero": index == 2}
                    for index in range(len(rows))
                ],
            }
        )
    return groups
