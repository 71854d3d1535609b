"""A whole job on a model that has all that is hard: a wrapper, linear attention and experts."""

import subprocess

import pytest
from transformers import AutoModelForImageTextToText

from tests.published import published_model
from train.pretrained.weight_files import read_weights

WORK = ["env=benchmarks.workload_env", "env.tool_call_parser=any_reply", "env.max_token_length=12"]
WORK += ["model.chat_template=chatml-tools", "model.template_kwargs.tool_names_only=true"]
WORK += ["env.turns=2", "rollout.group_size=4", "rollout.groups_per_step=2", "train.steps=2"]


@pytest.mark.extended
def test_a_wrapped_hybrid_mixture_of_experts_trains_and_exports(cluster, tmp_path):
    source = published_model(tmp_path / "source", "Qwen3.5 MoE")
    train = ["train.lr=1e-3", "train.warmup_steps=0", "train.ranks=2"]
    # The probe chooses its own experts, and a random router's choices tip easily in bfloat16.
    train += ["train.replay_routing=true", "train.max_logprob_gap=0.5"]
    run = cluster.submit(tmp_path / "run", "cluster=split", f"model={source}", *WORK, *train)
    steps = run.succeeded().metrics()[1:]
    assert "linear attention only in bfloat16" in run.output
    assert [step["logprob/mismatch_mean"] < 0.15 for step in steps] == [True, True]
    assert [step["weights/verified_share"] > 0.5 for step in steps] == [True, True]

    command = ["rollout", "export", run.folder, tmp_path / "out"]
    subprocess.run(command, env=cluster.environment, check=True)
    before, after = read_weights(source), read_weights(tmp_path / "out")
    changed = {name for name, weight in before.items() if not weight.equal(after[name])}
    assert any(".experts." in name for name in changed)
    assert [name for name in changed if "visual" in name] == []
    assert AutoModelForImageTextToText.from_pretrained(tmp_path / "out").model.visual
