"""The examples' data, rewards and configs. Nothing here trains."""

import json
import random
import re
import subprocess
import sys

import pytest

from environments.loading import load_module
from environments.prompt_env.prompt_env import PromptEnv
from parsers import get_parser
from rollout.config.compose import for_each_config
from rollout.preflight.env_config import env_sources
from tests.cluster import PROJECT
from tests.environments.adapters.playing import adapted, play, saying
from tests.environments.shipped.episodes import build, evaluate
from tests.model_server import calls, terminal

PAST_TENSE = PROJECT / "examples/past_tense"
lookup = load_module("examples/config_lookup/lookup_env.py", PROJECT)


def past_tense_rows():
    return [json.loads(line) for line in (PAST_TENSE / "data.jsonl").read_text().splitlines()]


def test_the_committed_data_is_what_the_script_makes():
    made = subprocess.check_output([sys.executable, PAST_TENSE / "make_data.py"], text=True)
    assert made == (PAST_TENSE / "data.jsonl").read_text()


def test_no_two_sentences_differ_by_the_name_alone():
    phrases = [row["answer"].partition(" ")[2] for row in past_tense_rows()]
    assert len(set(phrases)) == len(phrases)


def test_an_answer_changes_the_verb_and_nothing_else():
    for row in past_tense_rows():
        pairs = zip(row["question"].partition(": ")[2].split(), row["answer"].split(), strict=True)
        assert [index for index, (asked, said) in enumerate(pairs) if asked != said] == [1]


@pytest.mark.parametrize(
    ("reply", "reward"),
    [("{answer}", 1), ("{question}", 0), ("{answer} {answer}", 0)],
    ids=["the answer", "the question", "more than the answer"],
)
async def test_a_sentence_is_rewarded_for_its_past_tense_alone(reply, reward):
    rows = {row["question"]: row for row in past_tense_rows()}
    env = await build(PromptEnv, dataset_name=str(PAST_TENSE / "data.jsonl"), reward="exact")
    samples = await evaluate(env, lambda request: reply.format(**rows[request.prompt]))
    assert [sample["reward"] for sample in samples.values()] == [reward] * (len(rows) // 10)


@pytest.fixture
def lookup_config(monkeypatch):
    monkeypatch.chdir(PROJECT)
    configs = []
    command = re.search(r"rollout train (.*)", lookup.__doc__)[1]
    for_each_config(command.split(), configs.append)
    return configs[0]


@pytest.fixture
async def lookup_env(lookup_config):
    return await build(lookup.LookupEnv, **lookup_config.env.model_extra)


def looking_up(command, answer=lambda output: output.rpartition("=")[2]):
    def policy(request):
        if request.turn:
            return answer(json.loads(request.messages[-1]["content"])["output"])
        key, path = re.fullmatch(r"What is (\w+) set to in (\S+)\?", request.prompt).groups()
        return calls(terminal(command.format(key=key, path=path)))

    return policy


@pytest.mark.parametrize(
    ("policy", "reward"),
    [
        (looking_up("grep {key} {path}"), 1),
        (looking_up("grep -v {key} {path}"), 0),
        (looking_up("cat {path}", answer=lambda output: output), 0),
        (lambda request: calls(terminal("ls")), 0),
    ],
    ids=["the right line", "another line", "every line", "no answer"],
)
async def test_a_lookup_is_rewarded_for_the_value_alone(lookup_env, policy, reward):
    lookup_env.item_labels = lambda item: {"task_name": repr(item)}
    samples = await evaluate(lookup_env, policy)
    assert [sample["reward"] for sample in samples.values()] == [reward] * lookup.HELD_OUT_TASKS


async def test_held_out_lookups_share_no_name_with_training_or_the_teacher(lookup_env):
    seen = repr([await lookup_env.get_next_item() for _ in range(200)])
    seen += repr([shown.messages for shown in lookup.demonstrations(200, random.Random(0))])
    words = set(re.findall(r"[\w.]+", seen))
    for item in await lookup_env.eval_items():
        assert not words & {item.path, *item.settings}


def test_the_teacher_shows_what_its_commands_print(lookup_env, tmp_path):
    for number in range(4):
        item = lookup.draw(random.Random(number), lookup.SERVICES, lookup.KEYS)
        (tmp_path / item.path).write_text(lookup_env.sandbox_spec(item).files[item.path])
        _, reply, result, _ = lookup._shown(item, number)
        (call,) = get_parser("hermes").read(reply["content"], []).calls
        command = json.loads(call.function.arguments)["command"]
        printed = subprocess.check_output(command.split(), cwd=tmp_path, text=True)
        assert printed.strip() == json.loads(result["content"])["output"]


def adapter_example(name):
    """The config of the command at the top of the file."""
    text = (PROJECT / "examples/adapters" / name).read_text().replace("\\\n", "")
    configs = []
    for_each_config(re.search(r"rollout train (.*)", text)[1].split(), configs.append)
    return configs[0]


@pytest.mark.parametrize(
    ("name", "project", "replies", "reward"),
    [
        ("verifiers_capitals.py", "verifiers", ["Surely Paris"], 0.9),
        ("openenv_guess.py", "openenv", ["Hm.", "I say 2.", "6"], 0.9),
        ("experiment/reasoning_gym.yaml", "reasoning_gym", ["<answer>x</answer>"], 0),
    ],
)
class TestAdapterExamples:
    def test_the_command_asks_for_its_package(self, name, project, replies, reward, monkeypatch):
        monkeypatch.chdir(PROJECT)
        config = adapter_example(name)
        assert list(env_sources(config, trains=True)) == [project]
        assert config.run.requirements == project.replace("_", "-")

    async def test_it_scores_an_episode(self, name, project, replies, reward, monkeypatch):
        pytest.importorskip(project)
        monkeypatch.chdir(PROJECT)
        settings = adapter_example(name).env
        env = await adapted(settings.source, **settings.model_extra)
        (scored,), _ = await play(env, saying(*replies))
        assert scored.reward == pytest.approx(reward)
