"""Ranks that share each micro-batch find what one rank finds on its own."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.models import needs_gpus
from tests.train.attention_models import ATTENDING, WINDOW, tiny_model
from tests.train.groups import branching_groups, step_gradients
from tests.train.mixtures import MIXTURES, arbitrary_experts, mixture, with_routing
from tests.train.rank_processes import real_ranks
from train.config import AlgorithmConfig, TrainConfig, WarmStartConfig
from train.learner import Learner
from train.loss import Objective
from train.models import blank_on_others
from train.packing import lay_out
from train.policy import Policy
from train.ranks import ALONE
from train.samples import Sample
from train.warm_start import warm_start
from train.weights import plain_model

GRPO = AlgorithmConfig()
SMALL = {"micro_batch_tokens": 60, "activation_checkpointing": True, "logit_chunk_tokens": 7}
ROUTED = {"replay_routing": True, "load_balancing_coef": 0.1}


@pytest.fixture(scope="module")
def on():
    """`on[4]` calls a function on four ranks."""
    with real_ranks(2) as two, real_ranks(4) as four:
        yield {2: two, 4: four}


def new_learner(ranks, size, family="qwen2", settings=None, algorithm=GRPO, shape=None):
    make = mixture if family in MIXTURES else tiny_model
    model = blank_on_others(lambda: make(family, **shape or {}), ranks)
    config = TrainConfig(ranks=size, sequence_parallel=size, max_grad_norm=1e9, **settings or {})
    torch.manual_seed(0)
    return Learner(model, config, Objective(algorithm), ranks)


def one_step(ranks, size, groups, *args):
    return step_gradients(new_learner(ranks, size, *args), groups)


def assert_same_step(on, ranks, size, *args):
    expected_metrics, expected = one_step(ALONE, 1, *args)
    metrics, found = on[ranks](one_step, size, *args)
    assert expected.abs().max() > 1e-3
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    assert metrics == pytest.approx(expected_metrics, abs=1e-5, rel=1e-5)
    return metrics


def one_sequence(length, sampled):
    tokens = np.random.default_rng(0).integers(128, size=length).tolist()
    masks = [token if index in sampled else -100 for index, token in enumerate(tokens)]
    group = {"tokens": [tokens], "masks": [masks], "scores": [0.0]}
    return [group | {"inference_logprobs": [[-4.0] * length], "advantages": [[1.0] * length]}]


@pytest.mark.parametrize(
    ("ranks", "size", "settings"),
    [
        (2, 2, {"layout": "packed"}),
        (4, 2, SMALL),
        (4, 4, SMALL),  # The model has two KV heads.
        (2, 2, SMALL | {"lora_rank": 3}),
    ],
)
def test_a_step_is_that_of_one_rank(on, ranks, size, settings):
    assert_same_step(on, ranks, size, branching_groups(1), "qwen2", settings)


def test_entropy_and_masked_sequences_are_those_of_one_rank(on):
    algorithm = AlgorithmConfig(entropy_coef=0.5, mask_by="geometric", mask_above=1.15)
    metrics = assert_same_step(on, 4, 2, branching_groups(1), "qwen2", SMALL, algorithm)
    assert 0 < metrics["train/masked_share"] < 1 < metrics["train/entropy"]


def test_kv_heads_may_straddle_ranks(on):
    shape = {"num_attention_heads": 6, "num_key_value_heads": 3}
    assert_same_step(on, 2, 2, branching_groups(0), "qwen2", {}, GRPO, shape)


@pytest.mark.parametrize(("ranks", "lora_rank"), [(4, None), (2, 3)])
def test_sequence_ratios_and_kl_hold_over_several_updates(on, ranks, lora_rank):
    algorithm = AlgorithmConfig(ratio="sequence", kl_coef=0.1, importance_cap=2, average="episodes")
    settings = {"minibatches": 2, "lr": 1e-3, "lora_rank": lora_rank, "warmup_steps": 0}
    metrics = assert_same_step(on, ranks, 2, branching_groups(4), "qwen2", settings, algorithm)
    assert metrics["train/kl"] > 1e-4


@pytest.mark.parametrize(
    ("size", "length", "sampled"),
    [(4, 31, [29, 30]), (4, 31, [2, 30]), (4, 3, [1, 2]), (2, 12, [11])],
    ids=["a long prompt", "a long tool result", "fewer tokens than ranks", "an idle team"],
)
def test_a_rank_may_have_no_sampled_token(on, size, length, sampled):
    assert_same_step(on, 4, size, one_sequence(length, sampled), "qwen2", SMALL)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(f, marks=[] if f in ("gpt_oss", "llama4_text") else pytest.mark.extended)
        for f in ATTENDING
    ],
)
def test_every_way_of_attending_is_kept(on, family):
    assert_same_step(on, 2, 2, branching_groups(2), family, SMALL)


def test_chunks_longer_than_a_part_are_not_taken_for_a_window(on):
    groups = one_sequence(2 * WINDOW, range(1, 2 * WINDOW))
    assert_same_step(on, 4, 4, groups, "llama4_text")


def test_every_part_takes_the_rotary_frequencies_of_the_whole_row(on):
    rope = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 4.0}
    shape = {"rope_parameters": rope, "max_position_embeddings": 20}
    assert_same_step(on, 2, 2, one_sequence(30, range(1, 30)), "qwen2", {}, GRPO, shape)


@pytest.mark.parametrize(
    ("ranks", "family", "settings"), [(4, "glm4_moe", SMALL), (2, "qwen3_moe", {"lora_rank": 2})]
)
def test_experts_are_replayed_and_balanced_over_whole_sequences(on, ranks, family, settings):
    groups = with_routing(branching_groups(1), arbitrary_experts(mixture(family)))
    del groups[0]["overrides"][0]["routing"]
    metrics = assert_same_step(on, ranks, 2, groups, family, ROUTED | settings)
    assert 0 < metrics["routing/replayed_share"] < 1 and metrics["routing/mismatch_share"] > 0


def test_mixed_precision_is_near_float32(on):
    groups, smooth = branching_groups(0), AlgorithmConfig(importance_cap=2)
    _, exact = one_step(ALONE, 1, groups, "qwen2", {}, smooth)
    _, found = on[2](one_step, 2, groups, "qwen2", {"dtype": "bfloat16"}, smooth)
    assert 1e-4 < (found - exact).norm() / exact.norm() < 0.1


def gaps(ranks, size):
    learner = new_learner(ranks, size)
    return ranks.gather(learner.policy.logprob_gaps(learner.objective.samples(branching_groups(0))))


def test_every_rank_finds_the_gaps_of_a_weight_probe(on):
    torch.testing.assert_close(on[4](gaps, 2), gaps(ALONE, 1) * 4, atol=1e-5, rtol=0)


def warmed(ranks, size):
    policy = new_learner(ranks, size, "llama").policy
    config = WarmStartConfig(teacher="unused:unused", batch_size=3, lr=1e-4)
    losses = list(warm_start(policy, branching_groups(0)[0], config))
    return torch.tensor(ranks.gather(losses)).sum(0), plain_model(policy.model, ranks).state_dict()


def test_a_warm_start_is_that_of_one_rank(on):
    torch.testing.assert_close(on[4](warmed, 2), warmed(ALONE, 1), atol=1e-5, rtol=0)


def tokens_run(ranks):
    policy, seen = new_learner(ranks, 4).policy, []
    policy.model.model.norm.register_forward_hook(lambda *call: seen.append(call[2].shape[1]))
    policy(lay_out([Sample.shown(np.arange(103), np.arange(103) > 0)], "tree")).sum().backward()
    return ranks.gather(*seen)


def test_each_rank_runs_its_part_and_one_spare_token(on):
    assert on[4](tokens_run) == [27, 27, 26, 26]


def refusals(ranks, *args):
    with pytest.raises(ValueError) as refused:
        new_learner(ranks, *args)
    return set(ranks.gather(str(refused.value)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((4,), "sequence_parallel=4 must divide the number of ranks, 2"),
        ((2, "qwen2", {"layout": "padded"}), "Set train.layout=tree"),
        ((2, "lfm2"), "lfm2 cannot take train.layout=tree: its recurrent layers"),
        ((2, "mamba2"), "next. Set train.sequence_parallel=1"),
        (
            (2, "qwen2", {}, GRPO, {"num_attention_heads": 9, "num_key_value_heads": 3}),
            "the model's 9 attention heads. Choose from 1, 3, 9",
        ),
    ],
)
def test_every_rank_refuses_what_cannot_be_split(on, arguments, cause):
    (message,) = on[2](refusals, *arguments)
    assert cause in message


def run_with_unlisted_heads(ranks):
    model = tiny_model("qwen2", num_attention_heads=3, num_key_value_heads=3)
    with mock.patch.object(model.config, "num_attention_heads", 2):
        policy = Policy(model, TrainConfig(ranks=2, sequence_parallel=2), ranks)
    with pytest.raises(ValueError, match="the model's 3 attention heads"):
        policy(lay_out([Sample.shown(np.arange(9), np.arange(9) > 0)], "tree"))


def test_a_layer_with_other_heads_than_the_config_is_refused(on):
    on[2](run_with_unlisted_heads)


def step_on_gpus(ranks, size, family):
    settings = {"dtype": "float32", "micro_batch_tokens": 200}
    return one_step(ranks, size, branching_groups(2), family, settings)[1].cpu()


@needs_gpus(2)
def test_two_gpus_share_a_row_over_nccl():
    with real_ranks(2, on_gpus=True) as on_gpus:
        for family in ("qwen2", "gpt_oss"):
            found, expected = on_gpus(step_on_gpus, 2, family), step_on_gpus(ALONE, 1, family)
            torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
