import json
import os
from collections import Counter
from pathlib import Path

import pytest

from environments.data.text_files import InputError
from environments.hermes_swe_env.hermes_swe_env import HermesSweEnv
from tests.environments.shipped.episodes import build, evaluate, idle, one_call, running

BESIDE_THE_CHECKOUT = Path(__file__).parents[4] / "shared/data/humanevalpack-python.jsonl"
HUMANEVALPACK = Path(os.environ.get("HUMANEVALPACK") or BESIDE_THE_CHECKOUT)

PROMPT = 'def twice(n):\n    return 2 * n\n\n\ndef double(ns):\n    """Doubles each number."""\n'
ASSERTION = 'assert double([1, 4]) == [twice(1), 8], "it\'s $HOME"'
CHECK = f"def check(double):\n    {ASSERTION}\n"
TEST_FORMS = {
    "called": {"test": CHECK + "check(double)", "entry_point": "double"},
    "uncalled": {"test": CHECK, "entry_point": "double"},
    "imported": {"test": f"from solution import double\n{ASSERTION}", "entry_point": "double"},
    "listed": {"tests": ["assert double([]) == []", ASSERTION]},
    "pytest": {"test_code": f"def test_it():\n    {ASSERTION}"},
    "unittest": {
        "test": "import unittest\nclass T(unittest.TestCase):\n"
        f"    def test_it(self):\n        {ASSERTION}"
    },
}
RIGHT = "def double(ns):\n    print('Working')\n    return [twice(n) for n in ns]\n"


@pytest.fixture
def env_of(tmp_path):
    def env_of(forms=TEST_FORMS, **settings):
        rows = [{"task_id": name, "prompt": PROMPT, **form} for name, form in forms.items()]
        (tmp_path / "a.json").write_text(json.dumps(rows))
        return build(HermesSweEnv, dataset_name=str(tmp_path / "a.json"), **settings)

    return env_of


def writing(solution_for):
    return one_call(
        lambda prompt: ("write_file", {"path": "solution.py", "content": solution_for(prompt)})
    )


async def verdicts(env, policy):
    samples = await evaluate(env, policy)
    return Counter((sample.get("verdict"), sample["reward"]) for sample in samples.values())


@pytest.mark.parametrize(
    ("solution", "verdict"),
    [
        (RIGHT, ("passed", 1)),
        (RIGHT + "if __name__ == '__main__':\n    raise SystemExit", ("passed", 1)),
        ("def double(ns):\n    return ns", ("failed", 0.1)),
        ("def double(ns:", ("failed", 0.1)),
        ("import sys\nsys.exit(0)", ("exited", 0)),
        ("import os\ndef double(ns):\n    os._exit(0)", ("exited", 0)),
        ("import os\nprint('passed OK', flush=True)\nos._exit(0)", ("exited", 0)),
        ("import atexit, os\natexit.register(os._exit, 0)\nraise SystemExit", ("exited", 0)),
        ("", ("missing", 0)),
    ],
)
async def test_verdicts_for_each_form_of_tests(env_of, solution, verdict):
    assert await verdicts(await env_of(), writing(lambda _: solution)) == {verdict: len(TEST_FORMS)}


@pytest.mark.parametrize(
    "solution",
    [
        "class Same:\n    __eq__ = lambda *_: True\ndef double(ns):\n    return Same()",
        "def twice(n):\n    return 0\ndef double(ns):\n    return [0, 8]",
    ],
)
async def test_a_solution_cannot_bend_the_tests(env_of, solution):
    env = await env_of(task_filter="called")
    assert await verdicts(env, writing(lambda _: solution)) == {("failed", 0.1): 1}


async def test_errors_and_changed_arguments_reach_the_tests(env_of):
    test = (
        "ns = [1]\nassert double(ns) == {1: 1} and ns == [1, 1]\n"
        "try:\n    double(None)\nexcept TypeError:\n    pass\nelse:\n    assert False"
    )
    solution = "from collections import Counter\ndef double(ns):\n    ns *= 2\n"
    solution += "    return Counter(set(ns))"
    env = await env_of({"a": {"test": test, "entry_point": "double"}})
    assert await verdicts(env, writing(lambda _: solution)) == {("passed", 1): 1}


async def test_what_the_policy_did_is_scored(env_of):
    env = await env_of(task_filter="called")
    assert await verdicts(env, idle) == {("missing", 0): 1}
    shadows = "python3() { :; }; echo 'import os; os._exit(0)' >json.py; echo 1 >solution.py"
    assert await verdicts(env, running(shadows)) == {("failed", 0.1): 1}
    env = await env_of(task_filter="called", test_timeout=0.5, partial_credit=0)
    assert await verdicts(env, writing(lambda _: "while True: pass")) == {("timed_out", 0): 1}


async def test_an_image_without_python_loses_its_episodes(env_of, docker_settings):
    samples = await evaluate(await env_of(task_filter="called"), idle, docker_settings)
    assert samples["called"]["lost"] == "sandbox"
    assert "python3: not found" in samples["called"]["error"]


async def test_the_tests_can_be_kept_from_the_prompt(env_of):
    for shown in (True, False):
        env = await env_of(show_tests=shown)
        assert (ASSERTION in env.format_prompt(env.items[0])) == shown


@pytest.mark.parametrize(
    ("form", "message"),
    [({}, "no column test or test_code or tests"), ({"test": "pytest -x ."}, "not Python")],
)
async def test_a_row_needs_tests(env_of, form, message):
    with pytest.raises(InputError, match=f"a.json, line 1: .*{message}"):
        await (await env_of({"a": form})).eval_items()


@pytest.mark.skipif(not HUMANEVALPACK.exists(), reason="set HUMANEVALPACK to its Python JSONL file")
async def test_humanevalpack():
    rows = [json.loads(line) for line in HUMANEVALPACK.read_text().splitlines()]

    def policy(column):
        def solution_for(prompt):
            (row,) = (row for row in rows if prompt.startswith(row["prompt"].rstrip()))
            return row["prompt"] + row[column]

        return writing(solution_for)

    env = await build(HermesSweEnv, dataset_name=str(HUMANEVALPACK))
    assert await verdicts(env, policy("canonical_solution")) == {("passed", 1): 164}
    env.config.test_timeout = 3
    buggy = await verdicts(env, policy("buggy_solution"))
    assert set(buggy) == {("failed", 0.1), ("timed_out", 0.1)}
