"""Distillation's loss and gradient: by hand, and against the exact reverse KL."""

import copy
import math

import pytest
import torch
from pydantic import ValidationError

from tests.models import random_model, reference_logprobs
from tests.train.groups import sampled_group, step_gradients
from tests.train.test_objectives import GROUP, A, algorithm, worked
from train.config import TrainConfig
from train.learner import Learner
from train.loss import Objective

# The student gave each token -2, so their reverse KLs are -1, 0.5 and 2.
TAUGHT = GROUP | {"ref_logprobs": [[1.0, -1.0, -2.5], [1.0, -4.0]]}


def test_alone_the_advantage_is_minus_the_reverse_kl():
    expected = [(-1 + 0.5 + 2) / 3, -1 / 3, 0.5 / 3, 2 / 3]
    assert worked(algorithm("distill"), [1, 1, 1], group=TAUGHT) == expected
    given = TAUGHT | {"advantages": [[0, 5, 5], [0, 5]]}
    assert worked(algorithm("distill"), [1, 1, 1], group=given) == expected


def test_it_adds_to_the_rewards_advantage():
    both = algorithm("distill", advantage="standardised", distill_coef=0.5)
    gradient = [-(A + 0.5) / 3, -(A - 0.25) / 3, (A + 1) / 3]
    assert worked(both, [1, 1, 1], group=TAUGHT) == [sum(gradient), *gradient]


def test_a_stale_tokens_kl_is_the_trainers_and_its_ratio_is_clipped():
    moved = [1.5, 1.1, 1]
    first, second = -1 + math.log(1.5), 0.5 + math.log(1.1)
    expected = [(1.2 * first + 1.1 * second + 2) / 3, 0, 1.1 * second / 3, 2 / 3]
    assert worked(algorithm("distill"), moved, old=moved, group=TAUGHT) == expected


def test_a_sequence_whose_advantage_is_set_to_zero_is_not_distilled():
    group = TAUGHT | {"overrides": [{}, {"set_advantage_to_zero": True}]}
    assert worked(algorithm("distill"), [1, 1, 1], group=group) == [-0.5 / 3, -1 / 3, 0.5 / 3, 0]


def test_the_expected_gradient_is_that_of_the_exact_reverse_kl():
    logits = torch.tensor([0.3, -1.0, 0.8], requires_grad=True)
    student, teacher = logits.log_softmax(0), torch.tensor([0.7, 0.2, 0.1]).log()
    objective, expected = Objective(algorithm("distill")), 0
    for token in range(3):
        group = {"tokens": [[0, token]], "masks": [[-100, token]], "scores": [0.0]}
        group["inference_logprobs"] = [[1.0, student[token].item()]]
        group["ref_logprobs"] = [[1.0, teacher[token].item()]]
        own = student[token : token + 1]
        loss, _ = objective.loss(objective.samples([group]), own, own.detach())
        expected = expected + own.exp().item() * loss
    exact = (student.exp() * (student - teacher)).sum()
    ours, true = (torch.autograd.grad(x, logits, retain_graph=True)[0] for x in (expected, exact))
    assert [expected.item(), *ours.tolist()] == pytest.approx([exact.item(), *true.tolist()])


def test_a_learners_gradient_is_the_plain_one_even_where_rewards_are_flat():
    model, teacher = random_model(), random_model(seed=1)
    group = sampled_group(model, [0.0] * 3, temperature=1.0)
    group["ref_logprobs"] = [reference_logprobs(teacher, ids, 1.0) for ids in group["tokens"]]
    plain, terms = copy.deepcopy(model), []
    for ids, masks, taught in zip(
        *map(group.get, ("tokens", "masks", "ref_logprobs")), strict=True
    ):
        logprobs = plain(torch.tensor([ids])).logits[0].log_softmax(1)
        terms += [(logprobs[i - 1, t], taught[i]) for i, t in enumerate(masks) if t != -100]
    kl = [own.item() - taught for own, taught in terms]
    (sum(k * own for k, (own, _) in zip(kl, terms, strict=True)) / len(kl)).backward()

    config = TrainConfig(micro_batch_tokens=16, max_grad_norm=1e9)
    learner = Learner(model, config, Objective(algorithm("distill")))
    metrics, gradient = step_gradients(learner, [group])
    assert metrics["train/teacher_kl"] == pytest.approx(sum(kl) / len(kl), abs=1e-4)
    expected = torch.cat([parameter.grad.flatten() for parameter in plain.parameters()])
    torch.testing.assert_close(gradient, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("scores", [None, [[1.0, -1.0, 1.0], [1.0, -1.0]], [[0, -math.inf, 0]] * 2])
def test_a_token_without_a_teachers_score_is_never_trained(scores):
    with pytest.raises(ValueError, match="teacher"):
        Objective(algorithm("distill")).samples([GROUP | {"ref_logprobs": scores}])


@pytest.mark.parametrize(
    ("name", "changes", "error"),
    [
        ("grpo", {"teacher": {"model": "a/b"}}, "a teacher needs algorithm=distill"),
        ("grpo", {"advantage": "none"}, "advantage=none needs"),
        ("gspo", {"distill_coef": 1}, "Set algorithm.ratio=token"),
        ("distill", {"dynamic_sampling": True}, "dynamic_sampling acts on rewards"),
        ("distill", {"overlong_limit": 8192}, "overlong_limit acts on rewards"),
        ("distill", {"teacher": {"replicas": 2}}, "set its model"),
        ("distill", {"teacher": {"base_url": "u", "gpus": 0}}, "base_url has no use for gpus"),
        ("distill", {"teacher": {"model": "a/b", "api_key": "k"}}, "no use for api_key"),
        ("distill", {"teacher": {"model": "a/b", "from_groups": True}}, "no use for model"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(name, changes, error):
    with pytest.raises(ValidationError, match=error):
        algorithm(name, **changes)
