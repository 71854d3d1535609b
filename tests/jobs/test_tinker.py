"""The Tinker trainer, against a stand-in for the hosted service."""

import importlib
import json
import sys
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM, GPT2Config

from tests.cluster import run_command, user_environment
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.tinker_learner import TinkerLearner

STAND_IN = Path(__file__).with_name("tinker_stand_in")
KEY = "tml-not-to-be-written-anywhere"


@pytest.fixture
def client(tmp_path, monkeypatch):
    monkeypatch.setenv("TINKER_STAND_IN_FOLDER", str(tmp_path / "cloud"))
    monkeypatch.syspath_prepend(STAND_IN)
    model = AutoModelForCausalLM.from_config(GPT2Config(n_layer=1, n_head=1, n_embd=4))
    yield importlib.import_module("tinker_service").Training(model)
    del sys.modules["tinker_service"]


def learner_on(client):
    return TinkerLearner(client, TrainConfig(), Objective(AlgorithmConfig()), version=0)


async def test_engines_that_join_share_a_versions_weights(client, tmp_path):
    learner = learner_on(client)
    first, joined = await learner.sampler_path(), await learner.sampler_path()
    learner.version += 1
    assert first == joined != await learner.sampler_path()
    assert len(list(tmp_path.glob("cloud/*/sampler_weights/*"))) == 2


async def test_a_step_can_be_saved_twice(client, tmp_path):
    learner = learner_on(client)
    for _ in range(2):
        await learner.save(tmp_path)
        saved = json.loads((tmp_path / "tinker.json").read_text())
        assert (tmp_path / "cloud" / saved["sampler"].removeprefix("tinker://")).is_dir()


async def test_a_save_that_the_sdk_sends_twice_takes_another_name(client, tmp_path):
    save = client.save_weights_for_sampler

    def twice(*arguments):
        del client.save_weights_for_sampler
        save(*arguments)
        return save(*arguments)

    client.save_weights_for_sampler = twice
    path = await learner_on(client).sampler_path()
    assert (tmp_path / "cloud" / path.removeprefix("tinker://")).is_dir()


@pytest.mark.slow
@pytest.mark.extended
def test_it_takes_the_built_in_trainers_steps_and_resumes(quickstart, small, tmp_path):
    environment = user_environment(
        TINKER_API_KEY=KEY, TINKER_STAND_IN_KEY=KEY, TINKER_STAND_IN_FOLDER=str(tmp_path / "cloud")
    )
    environment["PYTHONPATH"] = f"{STAND_IN}:{environment.get('PYTHONPATH', '')}".strip(":")
    command = ["rollout", "train", *small, "engine=tinker", "env.eval_size=0"]
    run_command([*command, "train.steps=1"], tmp_path / "run", environment).succeeded()
    command += ["train.steps=2", "engine.replicas=2"]
    run = run_command(command, tmp_path / "run", environment).succeeded()

    assert [m["logprob/mismatch_max"] < 1e-3 for m in run.metrics()[1:]] == [True, True]
    assert all(m["logprob/fresh_tokens"] == m["train/sampled_tokens"] for m in run.metrics()[1:])
    assert KEY not in run.output + (run.folder / "config.yaml").read_text()
    first, ours = (AutoModelForCausalLM.from_pretrained(quickstart.model(0)) for _ in range(2))
    learner = Learner(ours, TrainConfig(lr=1e-4), Objective(AlgorithmConfig()))
    for step in (1, 2):
        learner.step(run.groups(step))
    saved = json.loads((run.folder / "checkpoints" / "step-2" / "tinker.json").read_text())
    theirs = AutoModelForCausalLM.from_pretrained(tmp_path / "cloud" / saved["sampler"][9:])
    change, their_change = (_flat(model) - _flat(first) for model in (ours, theirs))
    assert (their_change - change).norm() < 0.02 * change.norm()


def _flat(model):
    return torch.cat([weight.flatten() for weight in model.state_dict().values()])
