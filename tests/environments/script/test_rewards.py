"""Where a script's rewards run, and the reward of a whole group."""

import asyncio
import json
import sys
from pathlib import Path

import pytest
from atroposlib.envs.server_handling.server_manager import APIServerConfig

from environments.atropos.script.episodes import run_episode
from environments.episode.scoring import score_here
from tests.environments.script.conftest import lines_of, scribe, word_of
from tests.environments.script.notes_env import NotesEnv
from tests.model_server import error

OUTPUT = "data/notes.jsonl"


def is_half(text):
    from math_verify import parse, verify

    return verify(parse("$1/2$"), parse(text))


async def played_here(model, reward):
    class Local(NotesEnv):
        compute_reward = reward

    env = Local(Local.config_init()[0], [APIServerConfig(base_url=model.url)])
    await env.setup()
    return await run_episode(env, env.make_task({"word": "0.5"}), score_here)


async def test_score_here_has_signals_a_debugger_and_the_sandbox(model, monkeypatch):
    stops = []
    monkeypatch.setattr(sys, "breakpointhook", lambda: stops.append("stopped"))

    async def reward(self, item, result, ctx):
        breakpoint()
        return {"right": is_half(ctx.read_text("note.txt"))}

    scored = await played_here(model, reward)
    assert (scored.reward, scored.reward_parts, stops) == (1, {"right": 1}, ["stopped"])


async def test_score_here_lets_a_plain_function_run_a_loop_but_not_exit(model):
    assert (await played_here(model, lambda *_: asyncio.run(asyncio.sleep(0, 2)))).reward == 2
    assert "SystemExit" in (await played_here(model, lambda *_: sys.exit())).cause


class Ranked(NotesEnv):
    async def compute_reward(self, item, result, ctx):
        result.info["word"] = item["word"]
        return {"written": await super().compute_reward(item, result, ctx)}

    async def eval_items(self):
        return self.notes

    evaluate = NotesEnv.__base__.evaluate

    def compute_group_reward(self, item, episodes):
        assert [(e.info, e.turns) for e in episodes] == [(item, 2)] * 2
        return [{"reward": e.reward + 10 * rank, "rank": rank} for rank, e in enumerate(episodes)]


@pytest.mark.parametrize("isolation", ["process", "thread"])
def test_a_group_reward_replaces_scores_and_adds_parts(run, isolation):
    ended = run(Ranked, "process", "--env.total_steps", 1, "--env.reward_isolation", isolation)
    assert ended.status == 0, ended.err
    (group,) = lines_of(OUTPUT)
    assert group["scores"] == [1, 11]
    parts = [marks["reward_parts"] for marks in group["overrides"]]
    assert parts == [{"written": 1, "rank": 0}, {"written": 1, "rank": 1}]


def test_evaluation_has_no_group_reward(run):
    run(Ranked, "evaluate", "--env.data_dir_to_save_evals", "evals", "--env.eval_attempts", 2)
    assert [sample["reward"] for sample in lines_of("evals/samples.jsonl")] == [1] * 6


def test_a_group_reward_sees_episodes_that_the_environment_made_itself(run):
    class Own(NotesEnv):
        async def collect_trajectory(self, item):
            return {"tokens": [0], "masks": [-100], "scores": 3.0}, []

        async def compute_group_reward(self, item, episodes):
            return [episode.reward + index for index, episode in enumerate(episodes)]

    run(Own, "process", "--env.total_steps", 1)
    assert lines_of(OUTPUT)[0]["scores"] == [3, 4]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([1], "1 rewards for 2 episodes"),
        ([1, float("inf")], "compute_group_reward returned inf"),
        ({0: 1, 1: 1}, "not a list"),
        (None, "not a list"),
    ],
)
def test_a_bad_group_reward_loses_only_its_group(run, values, cause):
    class Bad(NotesEnv):
        def compute_group_reward(self, item, episodes):
            return values if item["word"] == "ash" else [5, 6]

    ended = run(Bad, "process", "--env.max_num_workers", 1)
    assert cause in ended.err
    assert [group["scores"] for group in lines_of(OUTPUT)] == [[5, 6]] * 3


def test_a_run_resumes_across_new_settings_and_another_isolation(run, model):
    class Once(NotesEnv):
        async def get_next_item(self):
            return self.notes.pop() if self.notes else None

    model.policy = lambda request: error(400) if word_of(request) == "ash" else scribe(request)
    run(Once, "process")
    marker = Path(f"{OUTPUT}.resume")
    saved = json.loads(marker.read_text())
    del saved["settings"]["env.success_reward"]
    marker.write_text(json.dumps(saved))
    assert "another env.system_prompt." in run(Once, "process", "--env.system_prompt", "Hi").err

    model.policy = scribe
    flags = ("--env.reward_isolation", "thread", "--env.reward_processes", 2)
    saved["settings"] |= {"env.reward_isolation": "process", "env.reward_processes": 256}
    marker.write_text(json.dumps(saved))
    assert run(Once, "process", *flags).status == 0
    assert len(lines_of(OUTPUT)) == 3
