import copy
import math
import random

import pytest
import torch
from safetensors.torch import load
from transformers import AutoModelForCausalLM

from tests.models import random_model, reference_logprobs
from train.advantages import grpo_advantages
from train.checkpoint import load_checkpoint, save_checkpoint
from train.config import AlgorithmConfig, TrainConfig, WarmStartConfig
from train.learner import Learner
from train.loss import clipped_losses
from train.samples import read_samples
from train.warm_start import warm_start
from train.weights import weight_buckets

GRPO = AlgorithmConfig()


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


def gradients(model):
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def test_advantages_worked_by_hand():
    # Mean 0.25, sample deviation 0.5.
    assert grpo_advantages([1, 0, 0, 0]) == pytest.approx([1.5, -0.5, -0.5, -0.5], abs=1e-5)
    # Mean 2, sample deviation 3.
    assert grpo_advantages([-1, 2, 5]) == pytest.approx([-1, 0, 1], abs=1e-5)


@pytest.mark.parametrize("rewards", [[0.1] * 3, [1.0]])
def test_equal_rewards_give_no_advantage(rewards):
    assert grpo_advantages(rewards) == [0.0] * len(rewards)


@pytest.mark.parametrize(
    ("ratio", "advantage", "loss", "gradient"),
    [
        (1.1, 2.0, -2.2, -2.2),
        (1.5, 2.0, -2.4, 0.0),
        (0.5, 2.0, -1.0, -1.0),
        (0.9, -2.0, 1.8, 1.8),
        (0.5, -2.0, 1.6, 0.0),
        (1.5, -2.0, 3.0, 3.0),
    ],
)
def test_loss_worked_by_hand(ratio, advantage, loss, gradient):
    logprob = torch.tensor([-2 + math.log(ratio)], requires_grad=True)
    losses, clipped = clipped_losses(logprob, torch.tensor([-2.0]), torch.tensor([advantage]), GRPO)
    losses.sum().backward()
    assert losses.item() == pytest.approx(loss)
    assert logprob.grad.item() == pytest.approx(gradient)
    assert clipped.item() == (gradient == 0)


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

    learner = Learner(model, TrainConfig(micro_batch_tokens=micro_batch_tokens), GRPO)
    metrics = learner.accumulate_gradients([s for g in groups for s in read_samples(g, GRPO)])
    assert metrics["train/sampled_tokens"] == len(terms)
    assert gradients(plain).abs().max() > 1e-2
    torch.testing.assert_close(gradients(model), gradients(plain), atol=1e-5, rtol=1e-4)


def test_an_episode_of_several_sequences_counts_once_in_the_baseline():
    group = sampled_group(random_model(), [1, 1, 1, 0, 0, 0])
    group["overrides"] = [{"episode": episode} for episode in (0, 0, 0, 1, 2, 3)]
    advantages = [sample.advantage for sample in read_samples(group, GRPO)]
    assert advantages == pytest.approx([1.5, 1.5, 1.5, -0.5, -0.5, -0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"masks": [[2, 3, -100]]}, "own id"),
        ({"masks": [[1, 2, 3]]}, "first token"),
        ({"masks": [[-100, 2]]}, "3 tokens but 2 mask"),
        ({"inference_logprobs": None}, "inference_logprobs"),
        ({"inference_logprobs": [[1.0, 1.0, -1.0]]}, "no sampler logprob"),
        ({"scores": [math.nan]}, "finite"),
        ({"generation_params": {"temperature": 0}}, "temperature 0"),
    ],
)
def test_a_group_whose_arrays_disagree_is_refused(change, message):
    group = {"tokens": [[1, 2, 3]], "masks": [[-100, 2, 3]], "scores": [1.0]}
    group["inference_logprobs"] = [[1.0, -1.0, -1.0]]
    assert len(read_samples(group, GRPO)) == 1
    with pytest.raises(ValueError, match=message):
        read_samples(group | change, GRPO)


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
    restored = load_checkpoint(tmp_path, config, GRPO, torch.device("cpu"))
    opened = AutoModelForCausalLM.from_pretrained(tmp_path / "model")
    torch.testing.assert_close(opened.state_dict(), learner.model.state_dict(), atol=0, rtol=0)

    group = sampled_group(learner.model, [0, 1, 0], seed=9)
    assert restored.step([group]) == pytest.approx(learner.step([group]), abs=1e-6)
    torch.testing.assert_close(restored.model.state_dict(), learner.model.state_dict())


def test_buckets_hold_every_weight_once_and_a_tied_head_too():
    model = random_model(tied=True)
    buckets = [load(bucket) for bucket in weight_buckets(model, torch.float32, 50_000)]
    assert len(buckets) > 2
    assert sorted(name for bucket in buckets for name in bucket) == sorted(model.state_dict())
    assert any("lm_head.weight" in bucket for bucket in buckets)


def test_a_warm_start_learns_the_replies():
    model = random_model()
    shown = {"tokens": [[1, 2, 3, 4]] * 60, "masks": [[-100, -100, 3, 4]] * 60}
    config = WarmStartConfig(teacher="unused:unused", batch_size=2, lr=1e-2)
    assert len(list(warm_start(model, shown, config))) == 30
    logprobs = reference_logprobs(model, [1, 2, 3, 4], 1.0)
    assert min(logprobs[2:]) > -0.1
    assert logprobs[1] < -1
