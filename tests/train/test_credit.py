"""Each turn's advantage, held to the policy gradient by going through every possible group."""

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from environments.episode.forks import Fork
from environments.outcome import Branch, Scored, TokenSequence, scored_data_group
from environments.scheduling.config import RolloutConfig
from environments.scheduling.group_plans import plan_of
from train.config import AlgorithmConfig
from train.credit import turn_advantages
from train.loss import Objective
from train.samples import read_samples

# The chance of action 1 after each history. One that is not listed has ended the episode.
POLICY = {(): 0.6, (1,): 0.7, (1, 1): 0.2}
BUSHY = POLICY | {(0,): 0.4, (0, 0): 0.9}
EXACT = {"advantage": "leave_one_out", "average": "constant", "constant_length": 1}


def paid(actions):
    return random.Random(str(actions)).uniform(-1, 1)


def episode_of(actions, turn_rewards=None, final=None):
    """A prompt, then one sampled token for each turn."""
    if turn_rewards is None:
        turn_rewards = [paid(actions[: n + 1]) for n in range(len(actions))]
    reward = sum(turn_rewards) + (paid(("end", actions)) if final is None else final)
    turns = [[n, n] for n in range(1, len(actions) + 1)]
    logprobs = [1.0] + [-0.5] * len(actions)
    sequence = TokenSequence([9, *actions], [-100, *actions], logprobs, [], 1.0, [], turns=turns)
    return Scored(reward, [sequence], len(actions), False, 0, 0, turn_rewards=turn_rewards)


def policy_gradient(policy):
    """Of the expected reward, by each history's logit."""
    gradient = Counter()

    def value(history, chance):
        if history not in policy:
            return episode_of(history).reward
        p = policy[history]
        zero, one = value((*history, 0), chance * (1 - p)), value((*history, 1), chance * p)
        gradient[history] = chance * p * (1 - p) * (one - zero)
        return p * one + (1 - p) * zero

    value((), 1.0)
    return gradient


async def every_group(policy, unsavable, **settings):
    """Yields each group that the real plan can make, with its probability."""
    plan, waiting = plan_of(RolloutConfig(**settings)), [[]]
    while waiting:
        planned, taken, chances = waiting.pop(), [], []

        async def run_leg(episode, leg, planned=planned, taken=taken, chances=chances):
            history = tuple(json.loads(leg.start.snapshot)) if leg.start else ()
            while history in policy:
                if len(taken) >= len(planned):
                    waiting.append([*taken, 1])
                taken.append(planned[len(taken)] if len(taken) < len(planned) else 0)
                chances.append(policy[history] if taken[-1] else 1 - policy[history])
                history = (*history, taken[-1])
                is_due = leg.stop and len(history) >= leg.stop.turn
                if is_due and history in policy and history not in unsavable:
                    return Fork(len(history), json.dumps(history).encode())
            return episode_of(history)

        group = scored_data_group(await plan.run(run_leg), "g", 1.0)
        yield np.prod(chances), group, len(taken)


@pytest.mark.parametrize(
    ("policy", "unsavable", "credit", "settings"),
    [
        (POLICY, (), "episode", {"group_size": 8, "fork_turns": [1, 2]}),
        (BUSHY, (), "turn", {"group_size": 4, "fork_turns": [1]}),
        (BUSHY, [(1,)], "episode", {"group_size": 4, "fork_turns": [1]}),
        (POLICY, (), "turn", {"group_size": 6, "fork_turns": [2], "fork_width": 3}),
        (BUSHY, (), "turn", {"group_size": 3}),
    ],
)
async def test_the_expected_gradient_is_the_policy_gradient(policy, unsavable, credit, settings):
    objective, expected, total = Objective(AlgorithmConfig(**EXACT, credit=credit)), Counter(), 0
    async for chance, group, sampled in every_group(policy, unsavable, **settings):
        samples = objective.samples([group])
        assert sum(len(sample.advantages) for sample in samples) == sampled
        total += chance
        for sample in samples:
            for at, advantage in zip(
                np.flatnonzero(sample.sampled), sample.advantages, strict=True
            ):
                history, action = tuple(sample.tokens[1:at].tolist()), int(sample.tokens[at])
                score = action - policy[history]
                expected[history] += chance * sample.weight * float(advantage) * score
    assert total == pytest.approx(1)
    assert dict(expected) == pytest.approx(dict(policy_gradient(policy)), abs=1e-7)


def group_of(*episodes):
    return scored_data_group(episodes, "g", 1.0)


def forked(*leaves):
    """Each leaf is its path and its reward. All fork after turn 1, and have two turns."""
    plain = [(episode_of((path[0], path[1]), [], reward), path) for path, reward in leaves]
    return group_of(*(replace(each, branch=Branch(path, [1])) for each, path in plain))


def trained(group, **settings):
    samples = read_samples(group, AlgorithmConfig(**EXACT | settings))
    return [sample.advantages.tolist() for sample in samples]


def test_a_tree_worked_by_hand():
    group = forked(([0, 0], 1), ([0, 1], 0), ([1, 0], 0), ([1, 1], 0))
    assert trained(group) == [[1, 1], [-1], [-1, 0], [0]]
    shown = turn_advantages(group, AlgorithmConfig(**EXACT))
    assert shown == {0: [1, 1], 1: [1, -1], 2: [-1, 0], 3: [-1, 0]}


def test_a_branch_whose_sibling_was_lost_trains_the_shared_turn_and_takes_its_baseline():
    group = forked(([0, 1], 1), ([1, 0], 0), ([1, 1], 0))
    assert trained(group) == [[1.5, 1.5], [-1.5, 0], [0]]


def test_a_muted_branch_leaves_the_shared_turn_to_its_sibling():
    group = forked(([0, 0], 1), ([0, 1], 0), ([1, 0], 0), ([1, 1], 0))
    group["overrides"][0]["set_advantage_to_zero"] = True
    assert trained(group)[:2] == [[0], [1, -1]]


def test_a_turn_is_not_judged_by_the_rewards_before_it():
    group = group_of(episode_of((0, 0), [1, 0], 0), episode_of((1, 1), [0, 1], 0))
    assert trained(group, credit="turn") == [[0, -1], [0, 1]]
    assert trained(group) == [[0, 0], [0, 0]]
    standardised = trained(group, credit="turn", advantage="standardised")
    assert standardised[1] == pytest.approx([0, 0.5**0.5], abs=1e-5)


@pytest.mark.parametrize("advantage", ["standardised", "centred", "leave_one_out"])
def test_turn_rewards_of_zero_change_nothing(advantage):
    group = group_of(*(episode_of((0,) * n, [0] * n, paid(n)) for n in (1, 2, 3)))
    settings = {"advantage": advantage, "overlong_limit": 3, "overlong_buffer": 2}
    by_turn, whole = (trained(group, credit=credit, **settings) for credit in ("turn", "episode"))
    assert np.concatenate(by_turn) == pytest.approx(np.concatenate(whole))


def test_rounding_does_not_pass_for_a_signal():
    group = group_of(*[episode_of((0,), [0.1], 0)] * 4)
    assert not np.any(trained(group, credit="turn", advantage="standardised"))


@pytest.mark.parametrize(
    ("marks", "settings", "complaint"),
    [
        ({"turns": [[2, 1]]}, {}, "must give each sampled token a turn"),
        ({"turns": 3}, {}, "must give each sampled token a turn"),
        ({"forked_after": []}, {}, "`branch` and `forked_after` disagree"),
        ({}, {"ratio": "sequence"}, "ratio=sequence, which gives a sequence one gradient"),
    ],
)
def test_a_group_whose_turns_cannot_be_credited_is_refused(marks, settings, complaint):
    group = forked(([0, 0], 1), ([1, 0], 0))
    group["overrides"][0] |= marks
    with pytest.raises(ValueError, match=complaint):
        trained(group, **settings)


@pytest.mark.parametrize(
    "settings",
    [{"ratio": "sequence"}, {"advantage": "a:b"}, {"advantage": "none", "distill_coef": 1}],
)
def test_settings_that_judge_no_turns_refuse_turn_credit(settings):
    with pytest.raises(ValidationError, match="credit=turn"):
        AlgorithmConfig(credit="turn", **settings)
