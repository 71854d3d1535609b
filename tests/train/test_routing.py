"""Replayed experts and the load-balancing loss, against each sequence run alone by hand."""

import numpy as np
import pytest
import torch
from transformers.models.mixtral.modeling_mixtral import load_balancing_loss_func

from environments.models.routing import as_piece
from tests.train.attention_models import tiny_model
from tests.train.groups import branching_groups, step_gradients
from tests.train.mixtures import (
    GROUPED,
    MIXTURES,
    arbitrary_experts,
    mixture,
    routed_by_hand,
    routers_of,
    shape_of,
    with_routing,
)
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import load_model

GROUPS = [g | {"overrides": [{} for _ in g["scores"]]} for g in branching_groups(1)[:1]]
OBJECTIVE = Objective(AlgorithmConfig(importance_cap=100))
LAYOUTS = [
    {"layout": "tree", "activation_checkpointing": True},
    {"layout": "packed", "micro_batch_tokens": 60},
    {"layout": "padded"},
]


def learner_of(model, objective=OBJECTIVE, **settings):
    return Learner(model, TrainConfig(max_grad_norm=1e9, lr=0, **settings), objective)


def gradient(loss, model):
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    parts = torch.autograd.grad(loss, trained, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def inputs(sample):
    return sample.tokens[: np.flatnonzero(sample.sampled)[-1] + 1]


def step_by_hand(model, groups):
    """Returns the gradient, and the share of choices that differ from the model's own."""
    samples, logprobs, differing = OBJECTIVE.samples(groups), [], []
    for sample in samples:
        found, own, logits = routed_by_hand(model, inputs(sample), sample.routing)
        logprobs.append(found[sample.sampled[1 : len(found) + 1]])
        if sample.routing is not None:
            differing += [(np.sort(own) != sample.routing[: len(own)]).any(2)[:, list(logits)]]
    loss, _ = OBJECTIVE.loss(samples, torch.cat(logprobs), torch.cat(logprobs).detach())
    return gradient(loss, model), np.concatenate(differing).mean()


def assert_same(found, expected):
    assert expected.abs().max() > 1e-3
    torch.testing.assert_close(found, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)


@pytest.mark.parametrize("family", MIXTURES)
def test_replaying_the_trainers_own_experts_changes_nothing(family):
    model = mixture(family)
    groups = with_routing(GROUPS, lambda tokens, _: routed_by_hand(model, [*tokens, 0])[1])
    plain_metrics, expected = step_gradients(learner_of(mixture(family)), groups)
    metrics, found = step_gradients(learner_of(model, replay_routing=True), groups)
    assert_same(found, expected)
    replayed = {"routing/replayed_share": 1, "routing/mismatch_share": 0}
    assert metrics == pytest.approx(plain_metrics | replayed, abs=1e-4)


@pytest.mark.parametrize("family", MIXTURES)
def test_other_experts_are_replayed_in_every_layout(family):
    model = mixture(family)
    groups = with_routing(GROUPS, arbitrary_experts(model))
    expected, share = step_by_hand(model, groups)
    assert share > 0.5
    for settings in LAYOUTS:
        learner = learner_of(mixture(family), replay_routing=True, **settings)
        metrics, found = step_gradients(learner, groups)
        assert_same(found, expected)
        assert metrics["routing/mismatch_share"] == pytest.approx(share)


def test_a_prefix_is_shared_only_as_far_as_it_was_routed_alike():
    tokens = [[*range(10), end, end] for end in (20, 21, 22)]
    masks = [[-100] * 10 + row[10:] for row in tokens]
    group = {"tokens": tokens, "masks": masks, "inference_logprobs": [[-5.0] * 12] * 3}
    group |= {"scores": [0, 1, 2], "overrides": [{}, {}, {}]}
    learner = learner_of(model := mixture("qwen3_moe"), replay_routing=True)
    samples = OBJECTIVE.samples(with_routing([group], arbitrary_experts(model)))
    (batch,) = learner.policy.micro_batches(samples)
    assert sorted(batch.input_ids[0]) == [0, 1, *sorted([*range(2, 10)] * 2), 20, 21, 22]


@pytest.mark.parametrize("family", ["qwen3_moe", "gemma4_text", "llama4_text"])
def test_an_adapter_learns_through_replayed_experts(family):
    groups = with_routing(GROUPS, arbitrary_experts(mixture(family)))
    learner = learner_of(mixture(family), replay_routing=True, lora_rank=2, **LAYOUTS[0])
    twin = learner_of(mixture(family), lora_rank=2, layout="padded")
    assert_same(step_gradients(learner, groups)[1], step_by_hand(twin.model, groups)[0])


def test_later_minibatches_replay_for_their_old_logprobs_and_the_reference_does_not():
    groups = with_routing(GROUPS * 2, arbitrary_experts(mixture("mixtral")))
    objective = Objective(AlgorithmConfig(importance_cap=2, kl_coef=0.1))
    one, two = (
        learner_of(mixture("mixtral"), objective, replay_routing=True, **settings).step(groups)
        for settings in ({}, {"minibatches": 2, "epochs": 2, "dtype": "float32"})
    )
    for key in ("logprob/mismatch_mean", "routing/mismatch_share", "train/kl"):
        assert two[key] == pytest.approx(one[key], rel=1e-4)
    assert one["train/kl"] > 1e-4


def test_sequences_without_routing_take_the_trainers_experts_and_are_reported():
    model = mixture("qwen3_moe")
    groups = with_routing(GROUPS, arbitrary_experts(model))
    del groups[0]["overrides"][0]["routing"]
    expected, share = step_by_hand(model, groups)
    learner = learner_of(model, replay_routing=True)
    metrics, found = step_gradients(learner, groups)
    assert_same(found, expected)
    assert 0 < metrics["routing/replayed_share"] < 1
    assert metrics["routing/mismatch_share"] == pytest.approx(share)
    metrics = learner.step(GROUPS)
    assert metrics["routing/replayed_share"] == 0 and "routing/mismatch_share" not in metrics
    assert ["no `routing`" in notice for notice in learner.notices] == [True]


@pytest.mark.parametrize(
    ("piece", "message"),
    [
        (as_piece(np.tile(np.uint8([0, 1]), (1, 2, 1))), "ends before its sampled tokens"),
        (as_piece(np.tile(np.uint8([0, 1]), (99, 1, 1))), "2 experts in each of 1 layers"),
        (as_piece(np.tile(np.uint8([0, 1, 2]), (99, 2, 1))), "3 experts in each of 2 layers"),
        (as_piece(np.tile(np.uint8([0, 4]), (99, 2, 1))), "distinct experts below 4"),
        (as_piece(np.zeros((99, 2, 2), np.uint8)), "distinct experts below 4"),
        (as_piece(np.zeros((99, 2, 2))), "neither uint8 nor uint16"),
        ({"shape": [99, 2, 2], "dtype": "uint8", "data": ""}, "cannot be read"),
        ("text", "cannot be read"),
    ],
)
def test_routing_that_does_not_fit_is_refused(piece, message):
    group = GROUPS[0] | {"overrides": [{"routing": [piece]}] * len(GROUPS[0]["scores"])}
    with pytest.raises(ValueError, match=message):
        learner_of(mixture("qwen3_moe"), replay_routing=True).step([group])


def altered(change):
    model = mixture("qwen3_moe")
    change(model.model.layers[0].mlp)
    return model


def order_matters(mlp):
    mlp.gate.register_forward_hook(lambda _, __, out: (out[0], out[1].cumsum(1), out[2]))


def routes_twice(mlp):
    mlp.register_forward_pre_hook(lambda _, args: mlp.gate(*args) and None)


def limited_to_groups():
    settings = GROUPED | {"topk_method": "group_limited_greedy", "num_experts_per_tok": 2}
    return tiny_model("deepseek_v2", num_key_value_heads=4, moe_intermediate_size=16, **settings)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: tiny_model("qwen2"), "names no router"),
        (lambda: tiny_model("phimoe", num_local_experts=4), "does not choose by a top-k"),
        (limited_to_groups, "no weight to experts outside the groups"),
        (lambda: altered(order_matters), "output changes when its own choices are replayed"),
        (lambda: altered(routes_twice), "more than once in a layer"),
    ],
)
def test_a_router_that_cannot_be_replayed_is_refused(make, reason):
    with pytest.raises(ValueError, match=f"cannot take train.replay_routing: .*{reason}"):
        learner_of(make(), replay_routing=True)


def saved_bytes(learner):
    """Returns what the forward passes of a step keep for the backward, and the step's results."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: sizes.append(tensor.nbytes) or tensor, lambda tensor: tensor
    ):
        results = step_gradients(learner, GROUPS)
    return sum(sizes), *results


@pytest.mark.parametrize("layout", ["tree", "padded"])
def test_a_models_own_auxiliary_loss_and_jitter_stay_off(layout, tmp_path):
    asked = {"output_router_logits": True, "router_aux_loss_coef": 9.0, "router_jitter_noise": 0.5}
    mixture("mixtral", attention_dropout=0.5, **asked).save_pretrained(tmp_path)
    learner, outputs = learner_of(load_model(tmp_path), layout=layout), []
    learner.model.register_forward_hook(lambda _, __, output: outputs.append(output))
    size, metrics, found = saved_bytes(learner)
    plain_size, plain_metrics, expected = saved_bytes(learner_of(mixture("mixtral"), layout=layout))
    assert (size, metrics) == (plain_size, plain_metrics) and torch.equal(found, expected)
    assert outputs and not any("router_logits" in each or "aux_loss" in each for each in outputs)
    assert learner.model.config.output_router_logits


@pytest.mark.parametrize("family", ["mixtral", "gpt_oss", "llama4_text", "gemma4_text"])
def test_the_load_balancing_loss_is_that_of_transformers(family):
    model, (_, experts, per_token) = mixture(family), shape_of(mixture(family))
    groups = [group | {"scores": [1.0] * len(group["scores"])} for group in GROUPS]
    loss = 0
    for sample in OBJECTIVE.samples(groups):
        for logits in routed_by_hand(model, inputs(sample))[2].values():
            logits = logits.log() if family == "gemma4_text" else logits
            weight = sample.weight * len(sample.advantages) / len(routers_of(model))
            loss += weight * load_balancing_loss_func((logits,), experts, per_token)
    expected = gradient(0.5 * loss, model)
    for settings in LAYOUTS:
        learner = learner_of(mixture(family), load_balancing_coef=0.5, **settings)
        metrics, found = step_gradients(learner, groups)
        assert_same(found, expected)
        assert metrics["routing/balance_loss"] == pytest.approx(loss.item(), rel=1e-5)
        assert metrics["train/loss"] == pytest.approx(0.5 * loss.item(), rel=1e-5)
