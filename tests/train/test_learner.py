import copy
import math

import pytest
import torch
from safetensors.torch import load
from transformers import AutoModelForCausalLM

from tests.models import random_model, reference_logprobs
from tests.train.groups import sampled_group, step_gradients
from train.checkpoint import load_checkpoint, save_checkpoint
from train.config import AlgorithmConfig, TrainConfig, WarmStartConfig
from train.learner import Learner
from train.loss import Objective
from train.policy import Policy
from train.warm_start import warm_start
from train.weights import as_safetensors, weight_buckets

GRPO = Objective(AlgorithmConfig())


def gradients(model):
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def test_the_step_loss_is_a_mean_over_all_sampled_tokens():
    model = random_model()
    won, lost = [5, 6, 7, 8], [5, 9]
    winning = reference_logprobs(model, won, 1.0)
    losing = reference_logprobs(model, lost, 1.0)
    group = {
        "tokens": [won, lost],
        "masks": [[-100, 6, 7, 8], [-100, 9]],
        # Ratios 1, 1 and 2 for the winner, and 2 for the loser.
        "inference_logprobs": [
            [1.0, winning[1], winning[2], winning[3] - math.log(2)],
            [1.0, losing[1] - math.log(2)],
        ],
        "scores": [1.0, 0.0],
    }
    metrics = Learner(model, TrainConfig(), GRPO).step([group])
    assert metrics["train/loss"] == pytest.approx((-1 - 1 - 1.2 + 2) / math.sqrt(2) / 4, abs=1e-5)
    assert metrics["train/clip_fraction"] == 0.25
    assert metrics["logprob/mismatch_mean"] == pytest.approx(math.log(2) / 2, abs=1e-5)


@pytest.mark.parametrize(
    ("layout", "budget", "saved"),
    [("tree", 99, 3 / 9), ("tree", 5, 0), ("packed", 99, 0), ("padded", 99, 0)],
)
def test_the_share_of_tokens_saved_counts_prefixes_that_ran_once(layout, budget, saved):
    # The last tokens are never run, which leaves 5 and 4, with 3 in common.
    group = {
        "tokens": [[5, 6, 7, 8, 9, 10], [5, 6, 7, 11, 12]],
        "masks": [[-100] * 3 + [8, 9, 10], [-100] * 3 + [11, 12]],
        "inference_logprobs": [[1.0] * 3 + [-1.0] * 3, [1.0] * 3 + [-1.0] * 2],
        "scores": [1.0, 0.0],
    }
    config = TrainConfig(layout=layout, micro_batch_tokens=budget)
    metrics = Learner(random_model(), config, GRPO).step([group])
    assert metrics["train/tokens_saved_share"] == pytest.approx(saved)


@pytest.mark.parametrize("architecture", ["qwen3", "gpt2"])
@pytest.mark.parametrize("micro_batch_tokens", [1, 40, 10_000])
def test_only_sampled_tokens_carry_loss_however_the_batch_is_cut(architecture, micro_batch_tokens):
    model = random_model(architecture)
    groups = [sampled_group(model, [1, 0, 0, 0]), sampled_group(model, [1, 1], seed=1)]
    advantages = [1.5, -0.5, -0.5, -0.5, 0, 0]

    plain = copy.deepcopy(model)
    rows = [row for g in groups for row in zip(g["tokens"], g["masks"], strict=True)]
    terms = []
    for (tokens, masks), advantage in zip(rows, advantages, strict=True):
        logprobs = (plain(torch.tensor([tokens])).logits[0] / 0.7).log_softmax(-1)
        terms += [-advantage * logprobs[i - 1, t] for i, t in enumerate(masks) if t != -100]
    torch.stack(terms).mean().backward()

    learner = Learner(
        model, TrainConfig(micro_batch_tokens=micro_batch_tokens, max_grad_norm=1e9), GRPO
    )
    metrics, found = step_gradients(learner, groups)
    assert metrics["train/sampled_tokens"] == len(terms)
    assert gradients(plain).abs().max() > 1e-2
    torch.testing.assert_close(found, gradients(plain), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(("lr", "moves"), [(1e-3, True), (0, False)])
def test_a_step_favours_the_winner_unless_the_rate_is_zero(lr, moves):
    model = random_model()
    group = sampled_group(model, [1, 0])
    learner = Learner(model, TrainConfig(lr=lr), GRPO)
    first, second = learner.step([group]), learner.step([group])
    assert (second["train/loss"] < first["train/loss"]) == moves
    assert (second["logprob/mismatch_max"] > 1e-4) == moves


def test_a_gradient_that_is_not_finite_skips_the_step():
    model = random_model()
    group = sampled_group(model, [1, 0])
    group["inference_logprobs"][1][-1] = -200.0  # The ratio overflows.
    before = copy.deepcopy(model.state_dict())
    assert Learner(model, TrainConfig(lr=1e-2), GRPO).step([group])["train/skipped"] == 1
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("steps_before", [0, 2])
@pytest.mark.parametrize("tied", [False, True])
def test_a_restored_learner_takes_the_same_next_step(tmp_path, steps_before, tied):
    config = TrainConfig(lr=1e-3)
    learner = Learner(random_model(tied=tied), config, GRPO)
    for seed in range(steps_before):
        learner.step([sampled_group(learner.model, [1, 0, 0], seed)])
    save_checkpoint(learner, tmp_path)
    restored = load_checkpoint(tmp_path, config, GRPO)
    opened = AutoModelForCausalLM.from_pretrained(tmp_path / "model")
    torch.testing.assert_close(opened.state_dict(), learner.model.state_dict(), atol=0, rtol=0)

    group = sampled_group(learner.model, [0, 1, 0], seed=9)
    assert restored.step([group]) == pytest.approx(learner.step([group]), abs=1e-6)
    torch.testing.assert_close(restored.model.state_dict(), learner.model.state_dict())


def test_buckets_hold_every_weight_once_and_a_tied_head_too():
    model = random_model(tied=True)
    buckets = [
        load(as_safetensors(bucket)) for bucket in weight_buckets(model, torch.float32, 50_000)
    ]
    assert len(buckets) > 2
    assert sorted(name for bucket in buckets for name in bucket) == sorted(model.state_dict())
    assert any("lm_head.weight" in bucket for bucket in buckets)


def test_a_warm_start_learns_the_replies():
    model = random_model()
    shown = {"tokens": [[1, 2, 3, 4]] * 60, "masks": [[-100, -100, 3, 4]] * 60}
    config = WarmStartConfig(teacher="unused:unused", batch_size=2, lr=1e-2)
    assert len(list(warm_start(Policy(model, TrainConfig()), shown, config))) == 30
    logprobs = reference_logprobs(model, [1, 2, 3, 4], 1.0)
    assert min(logprobs[2:]) > -0.1
    assert logprobs[1] < -1


def test_minibatches_and_epochs_are_updates_against_the_steps_first_logprobs():
    model = random_model()
    groups = [sampled_group(model, [1, 0], seed) for seed in range(2)]
    settings = {"lr": 1e-3, "warmup_steps": 0}
    one_by_one = Learner(copy.deepcopy(model), TrainConfig(**settings), GRPO)
    for group in groups * 2:
        one_by_one.step([group])

    config = TrainConfig(minibatches=2, epochs=2, **settings)
    learner = Learner(model, config, Objective(AlgorithmConfig(importance_cap=2)))
    metrics = learner.step(groups)
    assert learner.version == 1
    assert metrics["train/clip_fraction"] > 0
    assert metrics["logprob/mismatch_max"] < 1e-5
    torch.testing.assert_close(model.state_dict(), one_by_one.model.state_dict(), atol=1e-4, rtol=0)


def test_kl_pulls_back_to_the_first_weights():
    model = random_model()
    won, tied = sampled_group(model, [1, 0]), sampled_group(model, [1, 1])
    config = TrainConfig(lr=2e-4, warmup_steps=0, betas=(0, 0.95))
    learner = Learner(model, config, Objective(AlgorithmConfig(kl_coef=1)))
    first, second, third = (learner.step([group])["train/kl"] for group in (won, tied, tied))
    assert first == pytest.approx(0, abs=1e-9)
    assert second > third > 0


@pytest.mark.parametrize("kl_coef", [0, 0.1])
def test_passes_compute_on_the_weights_that_a_bfloat16_engine_has(kl_coef):
    model, config = random_model(tied=True), TrainConfig(lr=1e-7, warmup_steps=0)
    served, before = copy.deepcopy(model), copy.deepcopy(model)
    for weight in served.parameters():
        weight.data = weight.data.bfloat16().float()
    learner = Learner(model, config, Objective(AlgorithmConfig(kl_coef=kl_coef)))
    metrics = learner.step([sampled_group(served, [1, 0])], torch.bfloat16)
    assert metrics["logprob/mismatch_max"] < 1e-4
    assert metrics.get("train/kl", 0) < 1e-9
    moves = [
        (a - b).abs().max() for a, b in zip(model.parameters(), before.parameters(), strict=True)
    ]
    assert 0 < max(moves) < 2e-7


def test_mixed_precision_rounds_norms_and_embeddings_too():
    model, config = random_model(), TrainConfig(dtype="bfloat16")
    model.model.norm.weight.data += 1e-3
    policy = Policy(model, config)
    with policy.as_served(torch.float32):
        for weight in (model.model.norm.weight, model.get_input_embeddings().weight):
            assert torch.equal(weight, weight.bfloat16().float())
    assert model.model.norm.weight[0] == torch.tensor(1.0) + 1e-3


def test_the_gap_of_fresh_tokens_leaves_out_those_of_older_weights():
    model = random_model()
    logprobs = reference_logprobs(model, [5, 6, 7, 8], 1.0)
    group = {
        "tokens": [[5, 6, 7, 8]] * 2,
        "masks": [[-100, 6, 7, 8]] * 2,
        "inference_logprobs": [[1.0, logprobs[1] - 3, logprobs[2] - 0.5, logprobs[3]]] * 2,
        "scores": [1.0, 0.0],
        "overrides": [{"policy_versions": [[1, 3], [2, 4]]}, {"policy_versions": [[1, 3]]}],
    }
    learner = Learner(model, TrainConfig(epochs=2), GRPO)
    learner.version = 4
    metrics = learner.step([group])
    assert (metrics["logprob/fresh_tokens"], learner.passes) == (2, 3)
    assert metrics["logprob/fresh_mismatch_mean"] == pytest.approx(0.25, abs=1e-4)
