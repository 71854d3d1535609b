"""Other shapes of run, as Ray jobs."""

import json
import shutil
from pathlib import Path

import pytest
from transformers import AutoModelForCausalLM

from tests.cluster import Run
from tests.models import reference_logprobs
from tests.namesakes import Namesakes


@pytest.mark.slow
@pytest.mark.extended
def test_a_resumed_run_continues_with_more_actors_and_stale_samples(cluster, quickstart, tmp_path):
    folder = shutil.copytree(quickstart.folder, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints" / "step-3")
    scaled = ["engine.replicas=2", "sandbox.pools=2", "cluster.parser_workers=0"]
    settings = ["engine=transformers", "train.max_staleness=1", "env.eval_size=8"]
    run = cluster.submit(folder, "cluster=split", "train.steps=5", *scaled, *settings).succeeded()

    metrics = run.metrics()
    assert metrics[:3] == quickstart.metrics()[:3]
    assert [m["step"] for m in metrics] == [0, 1, 2, 3, 4, 5]
    assert [m["staleness/max"] for m in metrics[3:]] == [0, 1, 1]
    assert metrics[3]["logprob/mismatch_max"] < 1e-3
    assert _requests(run, 3) == _requests(quickstart, 3)


@pytest.mark.slow
@pytest.mark.extended
def test_an_agent_on_the_openai_client_trains(cluster, quickstart, small, tmp_path):
    tracking = ["tracking=wandb", "tracking.mode=offline"]
    settings = ["env=own_agent", "algorithm=dapo", "env.eval_size=8", "train.steps=6"]
    run = cluster.submit(tmp_path, *small, *settings, *tracking).succeeded()

    steps = run.metrics()[1:]
    assert [m["episodes/lost"] for m in steps] == [0] * 6
    assert all(m["logprob/mismatch_max"] < 1e-3 for m in steps)
    assert all(m["train/grad_norm"] > 0 and m["groups/uniform"] == 0 for m in steps)
    assert any(m["groups/resampled"] for m in steps)
    model = AutoModelForCausalLM.from_pretrained(quickstart.model(0))
    group = run.groups(1)[0]
    assert [m["role"] for m in group["messages"][0]] == ["user", "assistant", "tool", "assistant"]
    tokens, masks = group["tokens"][0], group["masks"][0]
    reference = reference_logprobs(model, tokens, 1.0)
    expected = [1.0 if mask == -100 else r for mask, r in zip(masks, reference, strict=True)]
    assert group["inference_logprobs"][0] == pytest.approx(expected, abs=1e-3)

    (log,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    assert b"reward/mean" in log.read_bytes()


def test_a_users_file_brings_its_own_tool_parser_and_faults(cluster, small, tmp_path):
    project = tmp_path / "project"
    namesakes = Namesakes(project)
    shutil.copy(Path(__file__).with_name("user_env.py"), project / "environments/my_env.py")
    settings = ["cluster=split", "env=environments/my_env.py", "env.bonus=0.25", "train.steps=1"]
    run = cluster.submit(tmp_path / "run", *small, *settings, working_dir=project).succeeded()

    assert namesakes.executed() == []
    groups = run.groups(1)
    assert [group["group_overrides"]["group_id"] for group in groups] == [
        f"group-{position}" for position in (0, 2, 3, 4)
    ]
    assert {score for group in groups for score in group["scores"]} == {1.25}
    assert json.loads(groups[0]["messages"][0][2]["content"]) == {"result": "stamped"}
    step = run.metrics()[1]
    assert (step["episodes/lost_reward"], step["groups/dropped"], step["reward/mean"]) == (
        4,
        1,
        1.25,
    )
    assert "Lost an episode at the reward stage: RuntimeError: the grader is down" in run.output


def _requests(run: Run, step):
    return [group["messages"][0][0]["content"] for group in run.groups(step)]
