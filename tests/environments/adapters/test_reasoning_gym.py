"""Runs where reasoning-gym is installed. It builds from source, so the dev extra leaves it out."""

import pytest

from environments.data.text_files import InputError
from environments.outcome import Lost
from tests.environments.adapters.playing import adapted, play, saying

pytest.importorskip("reasoning_gym")


@pytest.mark.parametrize(
    ("reply", "reward"),
    [
        ("So <answer>{}</answer>", 1),
        ("<answer>none</answer>", 0),
        ("{}", 0),
        ("<think><answer>{}</answer></think>No idea.", 0),
    ],
)
async def test_the_generator_scores_what_stands_in_the_answer_tags(reply, reward):
    env = await adapted("reasoning_gym:chain_sum", task_count=2)
    (scored,), (request,) = await play(env, saying(reply.format(env.items[0].data["answer"])))
    assert scored.reward == reward
    assert "<answer>" in request.messages[0]["content"]
    assert not request.body.get("tools")


async def test_a_system_prompt_replaces_the_projects_own():
    env = await adapted("reasoning_gym:chain_sum", task_count=2, system_prompt="Be brief.")
    assert env.opening_messages(env.items[0])[0]["content"] == "Be brief."


async def test_an_answer_that_makes_the_scorer_raise_is_scored():
    env = await adapted("reasoning_gym:prime_factorization", task_count=2)
    (scored,), _ = await play(env, saying("<answer>x</answer>"))
    assert scored.reward == 0
    assert "ValueError" in scored.info["unreadable_answer"]


async def test_a_broken_scorer_loses_the_episode():
    env = await adapted("reasoning_gym:chain_sum", task_count=2, reward_isolation="thread")
    env._dataset.score_answer = lambda answer, entry: entry["missing"]
    (outcome,), _ = await play(env, saying("<answer>1</answer>"))
    assert isinstance(outcome, Lost)


async def test_every_process_draws_the_same_puzzles_and_holds_out_unseen_ones():
    settings = {"task_count": 100, "eval_share": 0.1, "args": {"max_terms": 2, "max_digits": 1}}
    env, other = [await adapted("reasoning_gym:chain_sum", **settings) for _ in range(2)]
    assert env.items == other.items
    held_out = {item.data["question"] for item in await env.eval_items()}
    assert held_out
    assert not held_out & {item.data["question"] for item in env.training_items()}


async def test_a_composite_has_a_category_for_each_generator():
    args = {"datasets": [{"name": "chain_sum"}, {"name": "leg_counting", "weight": 2}]}
    env = await adapted("reasoning_gym:composite", task_count=20, args=args)
    assert {item.category for item in env.items} == {"chain_sum", "leg_counting"}


@pytest.mark.parametrize(
    ("name", "args", "message"),
    [
        ("chain_sums", {}, "has no 'chain_sums'. It has .*chain_sum"),
        ("chain_sum", {"terms": 3}, "'terms'.*are min_terms"),
        ("chain_sum", {"min_terms": 0}, "min_terms must be positive"),
        ("chain_sum", {"size": 3}, "set env.task_count"),
        ("composite", {}, "at least one dataset"),
    ],
)
async def test_bad_settings_are_refused(name, args, message):
    with pytest.raises(InputError, match=message):
        await adapted(f"reasoning_gym:{name}", args=args)
