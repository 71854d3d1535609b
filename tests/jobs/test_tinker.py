"""The Tinker trainer, against a stand-in for the hosted service."""

import json
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM

from tests.cluster import run_command, user_environment
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective

STAND_IN = Path(__file__).with_name("tinker_stand_in")
KEY = "tml-not-to-be-written-anywhere"


@pytest.mark.slow
def test_it_takes_the_built_in_trainers_steps_and_resumes(quickstart, small, tmp_path):
    environment = user_environment(
        TINKER_API_KEY=KEY, TINKER_STAND_IN_KEY=KEY, TINKER_STAND_IN_FOLDER=str(tmp_path / "cloud")
    )
    environment["PYTHONPATH"] = f"{STAND_IN}:{environment.get('PYTHONPATH', '')}".strip(":")
    command = ["rollout", "train", *small, "engine=tinker", "env.eval_size=0"]
    run_command([*command, "train.steps=1"], tmp_path / "run", environment).succeeded()
    run = run_command([*command, "train.steps=2"], tmp_path / "run", environment).succeeded()

    assert [m["logprob/mismatch_max"] < 1e-3 for m in run.metrics()[1:]] == [True, True]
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
