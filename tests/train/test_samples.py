import math

import pytest

from environments.outcome import PLACEHOLDER
from tests.models import random_model
from tests.train.groups import sampled_group
from train.config import AlgorithmConfig
from train.samples import read_samples

GRPO = AlgorithmConfig()


def test_an_episode_of_several_sequences_counts_once_in_the_baseline():
    group = sampled_group(random_model(), [1, 1, 1, 0, 0, 0])
    group["overrides"] = [{"episode": episode} for episode in (0, 0, 0, 1, 2, 3)]
    advantages = [sample.advantages[0] for sample in read_samples(group, GRPO)]
    assert advantages == pytest.approx([1.5, 1.5, 1.5, -0.5, -0.5, -0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"masks": [[2, 3, -100]]}, "own id"),
        ({"masks": [[1, 2, 3]]}, "first token"),
        ({"masks": [[-100, 2]]}, "3 tokens but 2 mask"),
        ({"inference_logprobs": None}, "inference_logprobs"),
        ({"inference_logprobs": [[1.0, 1.0, -1.0]]}, "no sampler logprob"),
        ({"advantages": [[1.0]]}, "3 tokens but 1 `advantages`"),
        ({"advantages": [[0.0, math.inf, 0.0]]}, "finite"),
        ({"overrides": [{}, {}]}, "as many `overrides`"),
        ({"group_overrides": {PLACEHOLDER: True}}, "gave text without token ids"),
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


def test_a_groups_own_advantages_and_overrides_are_honoured():
    group = {
        "tokens": [[1, 2, 3]] * 2,
        "masks": [[-100, 2, 3]] * 2,
        "inference_logprobs": [[1.0, -1.0, -1.0]] * 2,
        "scores": [1.0, 0.0],
        "advantages": [[9.0, 0.5, -2.0], [9.0, 1.0, 1.0]],
        "overrides": [{"temperature": 0.5}, {"set_advantage_to_zero": True}],
    }
    first, second = read_samples(group, GRPO)
    assert (first.advantages.tolist(), second.advantages.tolist()) == ([0.5, -2.0], [0.0, 0.0])
    assert (first.temperature, second.temperature) == (0.5, 1.0)
    # Atropos's environments send an empty list when they have none.
    first, _ = read_samples(group | {"advantages": []}, GRPO)
    assert first.advantages == pytest.approx([math.sqrt(0.5)] * 2, abs=1e-5)
