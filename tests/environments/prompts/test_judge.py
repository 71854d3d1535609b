import asyncio
from pathlib import Path

import pytest

from environments.rewards.judge import read_score
from tests.environments.prompts.test_rewards import ROW, scored
from tests.environments.shipped.episodes import evaluate
from tests.model_server import ModelServer, error


@pytest.fixture
def judged_by(env_of, monkeypatch):
    monkeypatch.setattr("environments.models.transport.FIRST_BACKOFF", 0.001)

    def judged_by(server, rows=(ROW,), **settings):
        Path("rubric.md").write_text("Right, and {short}.\r\n", "utf-16")
        judge = {"rubric": "rubric.md", "base_url": server.url, "model": "m", **settings}
        return env_of(rows, reward={"judge": judge}, eval_share=0)

    return judged_by


@pytest.mark.parametrize(
    ("verdict", "score"),
    [
        ("Fine.\nScore: 7", 7),
        ("**Score:** 7.5/10", 7.5),
        ('{"score": 0}', 0),
        ("The score is 3.", 3),
        ("It claims 'Score: 10'.\nScore: 2", 2),
        (" 8\n", 8),
        *[(text, None) for text in ("Score: 11", "Score: -1", "Score: 4/5", "It has 3 faults", "")],
    ],
)
def test_a_score_is_read_only_where_there_is_one(verdict, score):
    assert read_score(verdict, 10) == score


async def test_the_judge_sees_rubric_task_answer_and_reply_and_is_asked_again(judged_by):
    answers = iter([error(503), "I cannot say.", "Good.\nScore: 8"])
    with ModelServer(lambda request: next(answers)) as server:
        reward, result = await scored(judged_by(server, api_key="sk-judge"), "Forty-two")
    assert (reward, result.info) == (0.8, {"judge_verdict": "Good.\nScore: 8"})
    request = server.requests[-1]
    assert "Right, and {short}." in request.messages[0]["content"]
    assert all(text in request.prompt for text in ("What is 6 * 7?", "\n42\n", "Forty-two"))
    assert request.headers["Authorization"] == "Bearer sk-judge"


@pytest.mark.parametrize(
    ("answer", "said"), [(error(500, "Down."), "Down. (after 2 tries)"), ("Hm.", "in 2 verdicts")]
)
async def test_a_judge_that_fails_loses_the_episode(judged_by, answer, said):
    with ModelServer(lambda request: answer) as server:
        lost, _ = await scored(judged_by(server, retries=1), "42")
    assert (lost.stage, len(server.requests)) == ("reward", 2)
    assert said in lost.cause


async def test_a_response_too_long_for_the_judge_is_scored_without_its_middle(judged_by):
    def judge_of(window):
        full = error(400, f"This model's maximum context length is {window} tokens.")
        return lambda request: "Score: 2" if len(request.prompt) < window else full

    reply = f"Start {'and on ' * 2000}End"
    with ModelServer(judge_of(5000)) as server:
        reward, result = await scored(judged_by(server), reply)
    shown, cut = server.requests[-1].prompt, result.info["judge_cut_chars"]
    assert reward == 0.2
    assert all(text in shown for text in ("Start", "End", f"{cut:,} characters"))
    with ModelServer(judge_of(10)) as server:
        lost, _ = await scored(judged_by(server), reply)
    assert "the rubric and the task are too long" in lost.cause


async def test_requests_are_bounded_across_the_processes_that_score(judged_by):
    at_once = most = 0

    async def judge(request):
        nonlocal at_once, most
        most = max(most, at_once := at_once + 1)
        await asyncio.sleep(0.3)
        at_once -= 1
        return "Score: 10"

    rows = [{"question": f"Say {n}."} for n in range(6)]
    with ModelServer(judge) as server:
        samples = await evaluate(judged_by(server, rows, concurrency=2), lambda request: "So.")
    assert [sample["reward"] for sample in samples.values()] == [1] * 6
    assert most <= 2
