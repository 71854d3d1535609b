"""Each `algorithm=` against a case worked by hand, and against TRL."""

import math
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf
from pydantic import ValidationError

import conf
from tests.models import random_model
from tests.train.groups import sampled_group, step_gradients
from train.advantages import group_advantages, overlong_penalty
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.logprobs import _with_entropy
from train.loss import Objective
from train.schedule import learning_rate

# A winner of two tokens and a loser of one. Centred, their advantages are 1 and -1.
GROUP = {
    "tokens": [[1, 2, 3], [1, 4]],
    "masks": [[-100, 2, 3], [-100, 4]],
    "inference_logprobs": [[1.0, -2.0, -2.0], [1.0, -2.0]],
    "scores": [2.0, 0.0],
}
A = math.sqrt(0.5)  # Standardised, since the sample deviation is the root of 2.


def algorithm(name, **changes):
    values = OmegaConf.load(Path(conf.__file__).with_name("algorithm") / f"{name}.yaml")
    return AlgorithmConfig(**dict(values) | changes)


def worked(config, ratios, old=(1, 1, 1), reference=None, group=GROUP):
    """The loss and its gradient. Probabilities are given as multiples of the sampler's."""

    def logprobs(multiples):
        return multiples and torch.tensor(multiples).log() - 2

    objective, current = Objective(config), logprobs(ratios).requires_grad_()
    loss, _ = objective.loss(
        objective.samples([group]), current, logprobs(old), logprobs(reference)
    )
    loss.backward()
    return pytest.approx([loss.item(), *current.grad.tolist()], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "rewards", "expected"),
    [
        ("grpo", [1, 0, 0, 0], [1.5, -0.5, -0.5, -0.5]),  # Mean 0.25, sample deviation 0.5.
        ("grpo", [-1, 2, 5], [-1, 0, 1]),
        ("dr_grpo", [-1, 2, 5], [-3, 0, 3]),
        ("rloo", [-1, 2, 5], [-1 - 3.5, 2 - 2, 5 - 0.5]),
        ("grpo", [0.1] * 3, [0, 0, 0]),
        ("rloo", [1.0], [0]),
    ],
)
def test_advantages(name, rewards, expected):
    assert group_advantages(rewards, algorithm(name)) == pytest.approx(expected, abs=1e-5)


def test_grpo_clips_only_what_has_moved_its_own_way():
    expected = [A * (-1.1 - 1.2 + 0.8) / 3, -1.1 * A / 3, 0, 0]
    assert worked(algorithm("grpo"), [1.1, 1.25, 0.5]) == expected
    expected = [A * (-0.5 - 1 + 1.5) / 3, -0.5 * A / 3, -A / 3, 1.5 * A / 3]
    assert worked(algorithm("grpo"), [0.5, 1.0, 1.5]) == expected


def test_dr_grpo_and_rloo_divide_by_a_constant():
    ratios = [1.1, 1.25, 0.9]
    expected = [(-1.1 - 1.2 + 0.9) / 20, -1.1 / 20, 0, 0.9 / 20]
    assert worked(algorithm("dr_grpo", constant_length=10), ratios) == expected
    assert worked(algorithm("rloo", constant_length=10), ratios) == [2 * x for x in expected]


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"mask_above": 2.5}, [1, 0, 1]),
        ({"mask_below": 0.5}, [1, 1, 0]),
        ({"mask_above": 5, "mask_by": "sequence"}, [0, 0, 1]),  # The winner's product is 6,
        ({"mask_above": 2.5, "mask_by": "geometric"}, [1, 1, 1]),  # and its root is 2.45.
        ({"mask_above": 2.4, "mask_below": 0.5, "mask_by": "geometric"}, [0, 0, 0]),
    ],
)
def test_ratios_out_of_bounds_are_masked(settings, kept):
    ratios = [2.0, 3.0, 0.4]
    terms = [-A * 2 / 3, -A * 3 / 3, A * 0.4 / 3]
    terms = [term * keeps for term, keeps in zip(terms, kept, strict=True)]
    config = algorithm("grpo", importance_cap=10, **settings)
    assert worked(config, ratios, old=ratios) == [sum(terms), *terms]


def test_a_masked_ratio_that_overflows_costs_only_its_token():
    model = random_model()
    group = sampled_group(model, [1, 0])
    group["inference_logprobs"][1][-1] = -200.0
    metrics = Learner(model, TrainConfig(), Objective(algorithm("grpo", mask_above=2))).step(
        [group]
    )
    assert metrics["train/skipped"] == 0 < metrics["train/grad_norm"]
    assert metrics["train/masked_share"] == 1 / metrics["train/sampled_tokens"]


@pytest.mark.parametrize(
    "settings", [{"mask_by": "sequence"}, {"mask_above": 1}, {"mask_below": 2}]
)
def test_a_mask_that_would_drop_nothing_or_everything_is_refused(settings):
    with pytest.raises(ValidationError, match="mask_"):
        algorithm("grpo", **settings)


@pytest.mark.parametrize("chunk", [3, 1000])
def test_the_entropy_bonus_is_that_of_the_whole_distribution(chunk):
    model, plain = random_model(), random_model()
    group = sampled_group(model, [1, 1])  # No advantage, so the bonus is the whole gradient.
    entropies = [
        torch.distributions.Categorical(logits=logits[index - 1] / 0.7).entropy()
        for tokens, masks in zip(group["tokens"], group["masks"], strict=True)
        for logits in plain(torch.tensor([tokens])).logits
        for index, mask in enumerate(masks)
        if mask != -100
    ]
    mean = torch.stack(entropies).mean()
    (-5 * mean).backward()
    expected = torch.cat([parameter.grad.flatten() for parameter in plain.parameters()])

    def step(coef):
        config = TrainConfig(lr=0, max_grad_norm=1e9, logit_chunk_tokens=chunk)
        return Learner(model, config, Objective(algorithm("grpo", entropy_coef=coef)))

    metrics, found = step_gradients(step(5), [group])
    assert expected.abs().max() > 1e-2
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)
    measured = step(0).step([group])
    assert measured["train/entropy"] == metrics["train/entropy"] == pytest.approx(mean.item())
    assert measured["train/grad_norm"] == 0 and "train/entropy" not in step(None).step([group])


def test_a_token_that_is_ruled_out_adds_no_entropy():
    logits = torch.tensor([[0.0, 0.0, -math.inf]], requires_grad=True)
    picked = _with_entropy(logits, torch.tensor([0]), torch.ones(1))
    picked.sum().backward()
    assert picked.tolist() == [pytest.approx([-math.log(2), math.log(2)])]
    assert logits.grad.isfinite().all()


def test_dapo_clips_higher():
    expected = [A * (-1.25 - 1.28 + 0.8) / 3, -1.25 * A / 3, 0, 0]
    assert worked(algorithm("dapo"), [1.25, 1.5, 0.75]) == expected


def test_overlong_episodes_lose_reward():
    lengths = [100, 16384, 17408, 20480, 30000]
    assert [overlong_penalty(n, algorithm("dapo")) for n in lengths] == [0, 0, 0.25, 1, 1]
    # The rewards become 2 - 1 and 0 - 0.5.
    shaped = algorithm("dapo", advantage="centred", overlong_limit=2, overlong_buffer=2)
    assert worked(shaped, [1.0, 1.0, 1.0]) == [-0.25, -0.25, -0.25, 0.25]


def test_gspo_has_one_ratio_for_each_sequence():
    # The winner's geometric mean is 1, inside the clip, and the loser's is below it.
    expected = [A * (-1 + 0.9997) / 2, -A / 4, -A / 4, 0]
    assert worked(algorithm("gspo"), [2.0, 0.5, 0.9]) == expected
    assert worked(algorithm("gspo"), [4.0, 1.0, 1.5]) == [A * (-1.0004 + 1.5) / 2, 0, 0, 0.75 * A]


def test_cispo_keeps_the_gradient_of_a_capped_token():
    loss = -5 * (math.log(8) - 2) - 1 * -2 + 0.5 * (math.log(0.5) - 2)
    expected = [A * loss / 3, -5 * A / 3, -A / 3, 0.5 * A / 3]
    assert worked(algorithm("cispo"), [8.0, 1.0, 0.5]) == expected


def test_importance_sampling_corrects_once_and_is_truncated():
    config, drift = algorithm("grpo", importance_cap=2), [3.0, 1.5, 0.5]
    expected = [A * (-2 - 1.5 + 0.5) / 3, -2 * A / 3, -1.5 * A / 3, 0.5 * A / 3]
    assert worked(config, drift, old=drift) == expected


def test_kl_is_the_k3_estimate():
    config, tied = algorithm("grpo", kl_coef=0.3), GROUP | {"scores": [1.0, 1.0]}
    k3 = (2 - math.log(2) - 1) + 0 + (0.5 + math.log(2) - 1)
    expected = [0.1 * k3, 0.1 * (1 - 2), 0, 0.1 * (1 - 0.5)]
    assert worked(config, [1.0, 1.0, 1.0], reference=[2.0, 1.0, 0.5], group=tied) == expected


def test_an_episode_of_two_sequences_is_averaged_as_one():
    group = {key: [*rows, rows[1]] for key, rows in GROUP.items()}
    group |= {"scores": [2.0, 0.0, 2.0], "overrides": [{"episode": e} for e in (0, 1, 0)]}
    samples = Objective(algorithm("gspo")).samples([group])
    assert [sample.weight for sample in samples] == pytest.approx([1 / 6, 1 / 2, 1 / 6])


def best_only(rewards):
    return [float(reward == max(rewards)) for reward in rewards]


def reinforce(tokens, algorithm):
    return -tokens.advantages * tokens.logprobs


def already_averaged(tokens, algorithm):
    return tokens.logprobs.mean()


def test_users_functions_plug_in_by_name():
    config = AlgorithmConfig(advantage=f"{__name__}:best_only", loss=f"{__name__}:reinforce")
    assert worked(config, [1.0, 1.0, 1.0]) == [4 / 3, -1 / 3, -1 / 3, 0]
    with pytest.raises(ValueError, match="one loss for each token"):
        worked(AlgorithmConfig(loss=f"{__name__}:already_averaged"), [1.0, 1.0, 1.0])
    with pytest.raises(ValidationError, match="choose from clipped, cispo"):
        AlgorithmConfig(loss="ppo")


@pytest.mark.parametrize(
    ("schedule", "shares"),
    [
        ("constant", [0.5, 1, 1, 1, 1, 1]),
        ("linear", [0.5, 1, 1, 0.7, 0.4, 0.1]),
        ("cosine", [0.5, 1, 1, 0.775, 0.325, 0.1]),
    ],
)
def test_schedules(schedule, shares):
    config = TrainConfig(lr=1, steps=5, warmup_steps=2, schedule=schedule, final_lr_share=0.1)
    assert [learning_rate(config, taken) for taken in range(6)] == pytest.approx(shares)


@pytest.mark.parametrize(("loss_type", "average"), [("dapo", "tokens"), ("grpo", "episodes")])
def test_grpo_matches_trl(loss_type, average):
    from trl import GRPOConfig, GRPOTrainer

    # Sampled by other weights, so that ratios fall on both sides of the clip.
    group = sampled_group(random_model(seed=1), [1.0, 0.0, 0.5, 0.0])
    model = random_model()

    def padded(rows, filler=0):
        return torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, rows)), True, filler)

    ids, rewards = padded(group["tokens"]), torch.tensor(group["scores"])
    sampled = (padded(group["masks"], -100) != -100)[:, 1:].long()

    def logprobs(model, *_, **__):
        every = (model(ids).logits[:, :-1] / 0.7).log_softmax(-1)
        chosen = every.gather(2, ids[:, 1:, None])[..., 0]
        return chosen, torch.zeros_like(chosen), None

    # TRL's own loss code, without the data set and generation that its constructor sets up.
    trainer = object.__new__(GRPOTrainer)
    vars(trainer).update(
        args=SimpleNamespace(delta=GRPOConfig.delta, steps_per_generation=1),
        accelerator=SimpleNamespace(num_processes=1, gather=lambda x: x, reduce=lambda x, **_: x),
        model=model,
        loss_type=loss_type,
        epsilon_low=GRPOConfig.epsilon,
        epsilon_high=GRPOConfig.epsilon,
        importance_sampling_level="token",
        current_gradient_accumulation_steps=1,
        top_entropy_quantile=1.0,
        beta=0.0,
        use_vllm=False,
        aux_loss_enabled=False,
        off_policy_mask_threshold=None,
        _entropy_bonus_enabled=False,
        _metrics=defaultdict(lambda: defaultdict(list)),
        _get_per_token_logps_and_entropies=logprobs,
    )
    inputs = {
        "prompt_ids": ids[:, :1],
        "prompt_mask": torch.ones_like(ids[:, :1]),
        "completion_ids": ids[:, 1:],
        "completion_mask": sampled,
        "old_per_token_logps": padded(group["inference_logprobs"])[:, 1:],
        "advantages": (rewards - rewards.mean()) / (rewards.std() + 1e-4),
        "num_items_in_batch": sampled.sum(),
    }
    expected = trainer._compute_loss(model, inputs)
    gradients = torch.autograd.grad(expected, list(model.parameters()))

    objective = Objective(algorithm("grpo", average=average, advantage_eps=1e-4))
    learner = Learner(model, TrainConfig(max_grad_norm=1e9), objective)
    metrics, found = step_gradients(learner, [group])
    assert 0 < metrics["train/clip_fraction"] < 1
    assert metrics["train/loss"] == pytest.approx(expected.item(), abs=1e-5)
    torch.testing.assert_close(
        found, torch.cat([g.flatten() for g in gradients]), atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("given", "stored"),
    [("centered", "centred"), ("standardized", "standardised"), ("normalized", "standardised")],
)
def test_an_advantage_may_be_spelt_the_american_way(given, stored):
    assert AlgorithmConfig(advantage=given) == AlgorithmConfig(advantage=stored)
    with pytest.raises(ValidationError, match="choose from clipped"):
        AlgorithmConfig(loss=given)
