import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from environments.agent_loop import AgentResult
from environments.data.text_files import InputError
from environments.episode.scoring import score_here
from environments.outcome import Scored
from environments.rewards import matching

ROW = {"question": "What is 6 * 7?", "answer": "42", "Level": 3}
CHAT_ROW = {"prompt": [{"role": "user", "content": "Halve 1."}], "solution": r"$\frac{1}{2}$"}


@pytest.mark.parametrize(
    ("kind", "answer", "right", "wrong"),
    [
        ("exact", "Paris", [" paris.\n", "<think>Lyon?</think>Paris"], ["It is Paris", ""]),
        ("exact", "Paris", ["So <answer>Paris</answer>"], ["<think>Paris", "Paris, Lyon"]),
        (
            "exact",
            "1000",
            ["1,000", "1000.0", "1.0E+03", r"So \boxed{1000}", "a\n#### 1000"],
            ["10,00"],
        ),
        ("exact", "4", ["#### " * 1100 + "4"], ["#### " * 1100 + "5"]),
        ("exact", "007", ["007"], ["7"]),
        ("contains", "4", ["It is 4.", "4.0", "3-4"], ["42", "4.05", "0.4", "-4", "4,000"]),
        ("contains", "red fox", ["A Red  fox!"], ["bored foxes", "<think>red fox</think>No"]),
        ("contains", "北京", ["首都是北京市"], ["南京"]),
        ("contains", "C++", ["I use C++17"], ["C"]),
        ("math", r"\frac{1}{2}", [r"So \boxed{0.5}", "It is $1/2$."], [r"\boxed{2}", "No idea"]),
        ("math", "1,200", ["She has $1200.", "5 and 7\n#### 1200"], ["1200 or rather 13"]),
        ("math", "x^2+1", ["<answer>1 + x^2</answer>"], ["$x^2$"]),
    ],
)
def test_built_in_rewards(kind, answer, right, wrong):
    matches = getattr(matching, kind)
    assert [reply for reply in right + wrong if matches(reply, answer)] == right


async def scored(env, reply, tokens=None):
    item = env.items[0]
    result = AgentResult([*env.opening_messages(item), {"role": "assistant", "content": reply}])
    if tokens:
        metadata = {"policy_versions": [[1, 7]]}
        node = SimpleNamespace(
            tokens=[0, *tokens], masked_tokens=[-100, *tokens], logprobs=[], metadata=metadata
        )
        result.managed_state = {"nodes": [node]}
    return await score_here(env, item, result, "no-sandbox"), result


@pytest.fixture
def using(env_of):
    def using(source, rows=(ROW,), **settings):
        Path("mine.py").write_text(textwrap.dedent(source))
        return env_of(rows, reward={"mine.py:f": settings})

    return using


async def test_parts_are_kept_unweighted_and_the_first_decides_success(env_of):
    env = env_of([ROW], reward="{exact:1,contains:-0.25}")
    reward, result = await scored(env, "42")
    assert (reward, result.reward_parts) == (0.75, {"exact": 1, "contains": 1})
    task = env.make_task(env.items[0])
    assert task.is_passed(reward, result.reward_parts)
    assert not task.is_passed(5, {"exact": 0, "contains": 1})


async def test_trls_own_functions_run_unchanged(env_of):
    Path("mine.py").write_text(
        "from trl.rewards import accuracy_reward, get_soft_overlong_punishment\n"
        "from trl.rewards import think_format_reward\n"
        "overlong = get_soft_overlong_punishment(max_completion_len=10, soft_punish_cache=4)\n"
    )
    names = "mine.py:accuracy_reward,trl.rewards:think_format_reward,mine.py:overlong"
    env = env_of([CHAT_ROW], reward=names)
    _, result = await scored(env, r"<think>Half.</think> \boxed{0.5}", tokens=[5] * 8)
    assert result.reward_parts == {"accuracy_reward": 1, "think_format_reward": 1, "overlong": -0.5}
    assert "gold_parsed" in result.info
    _, result = await scored(env, r"\boxed{2}", tokens=[5])
    assert set(result.reward_parts.values()) == {0}


async def test_a_trl_function_gets_text_for_text_and_the_rows_columns(using):
    env = using("""
        def f(prompts, completions, completion_ids, trainer_state, log_metric, level, **rest):
            assert (prompts, completions, level) == (["What is 6 * 7?"], ["Hm"], [3])
            assert (completion_ids, trainer_state.global_step) == ([[8, 9]], 7)
            assert (rest["Level"], rest["answer"]) == ([3], ["42"])
            log_metric("seen", 2)
            return [0.5]
    """)
    reward, result = await scored(env, "Hm", tokens=[8, 9])
    assert (reward, result.info) == (0.5, {"seen": 2})


async def test_a_function_that_wants_messages_is_told_how_to_get_them(using):
    source = "async def f(completions): return [len(c[0]['content']) for c in completions]"
    lost, _ = await scored(using(source), "abc")
    assert "reward.f.conversational=true" in lost.cause
    assert (await scored(using(source, conversational=True), "abc"))[0] == 3


async def test_verls_signatures(using):
    row = {
        "prompt": "Why?",
        "data_source": "mine",
        "reward_model": {"ground_truth": {"tests": [1]}},
        "extra_info": {"index": 4},
    }
    env = using(
        """
        def f(data_source, solution_str, ground_truth, extra_info=None, bonus=0):
            assert (data_source, ground_truth) == ("mine", {"tests": [1]})
            return {"score": extra_info["index"] + bonus, "pred": solution_str}
        """,
        [row],
        arguments={"bonus": 1},
    )
    reward, result = await scored(env, "So.")
    assert (reward, result.info) == (5, {"pred": "So."})


async def test_verls_batch_signature_gets_the_answer_of_any_data(using):
    env = using("""
        def f(data_sources, solution_strs, ground_truths, extra_infos):
            return [a == b for a, b in zip(solution_strs, ground_truths)]
    """)
    assert [(await scored(env, reply))[0] for reply in ("42", "41")] == [1, 0]


async def test_a_group_reward_sees_every_episode_and_adds_to_their_rewards(env_of):
    Path("mine.py").write_text(
        "def shortest(completions, answer, **_):\n"
        "    assert answer == ['42', '42']\n"
        "    return [c == min(completions, key=len) for c in completions]"
    )
    env = env_of(
        [ROW], reward={"contains": 1, "mine.py:shortest": {"per_group": True, "weight": 2}}
    )
    results = [await scored(env, reply) for reply in ("It is 42", "41")]
    episodes = [Scored.of(result, reward, 1) for reward, result in results]
    assert await env.compute_group_reward(env.items[0], episodes) == [
        {"shortest": 0, "reward": 1},
        {"shortest": 1, "reward": 2},
    ]
    assert env_of([ROW]).compute_group_reward is None


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("def f(completions): return 1.0", "must return a list with a number for each of its 1"),
        ("def f(completions): return [float('nan')]", "f returned nan, not a finite number"),
        ("def f(completions): return [None]", "f gave None, so the episode has no reward"),
        ("def f(solution_str): return {'acc': 1}", "a mapping without `score`"),
        ("def f(completion_ids): return [1]", "takes token ids, and this model gave only text"),
    ],
)
async def test_a_bad_value_loses_the_episode(using, source, said):
    lost, _ = await scored(using(source), "42")
    assert lost.stage == "reward"
    assert said in lost.cause


@pytest.mark.parametrize(
    ("source", "settings", "said"),
    [
        ("def g(): pass", {}, "mine.py:f is not a function"),
        ("def f(reply, answer): pass", {}, r"takes \(reply, answer\). A reward function takes"),
        ("def f(completions, gold): pass", {}, "takes `gold`, and the columns are question, ans"),
        ("def f(completions): pass", {"arguments": {"x": 1}}, "takes no x"),
        ("def f(solution_str): pass", {"per_group": True}, "needs TRL's signature"),
        ("def f(completions): pass", {"weight": 0}, "every reward has a weight of 0"),
    ],
)
def test_a_function_that_cannot_work_is_refused_at_the_start(using, source, settings, said):
    with pytest.raises(InputError, match=said):
        _ = using(source, **settings).items


@pytest.mark.parametrize(
    ("reward", "said"),
    [
        ({"exact": {"rubric": "Be kind."}}, "exact takes no rubric"),
        ({"judge": {"rubric": "Be kind."}}, "a judge needs its base_url and model"),
        ({"judge": {"rubric": "none.md"}}, "the rubric: cannot read none.md"),
        ("a.py:f,b.py:f", "two rewards are named f"),
    ],
)
def test_settings_that_do_not_fit_are_refused(env_of, reward, said):
    with pytest.raises(ValidationError, match=said):
        env_of([ROW], reward=reward)


async def test_a_function_may_be_named_reward(env_of):
    Path("mine.py").write_text("def reward(completions): return [2]")
    total, result = await scored(env_of([ROW], reward="{mine.py:reward:3}"), "")
    assert (total, result.reward_parts) == (6, {"reward_fn": 2})
