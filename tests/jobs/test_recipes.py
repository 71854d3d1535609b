"""Each GPU recipe as a job, with a tiny model of its family, fewer actors and no GPUs."""

import subprocess

import pytest
from transformers import AutoModelForCausalLM

from tests.jobs.test_published_models import WORK
from tests.published import published_model

SHRUNKEN = [*WORK, "engine.context_length=512", "train.lr=1e-3", "train.warmup_steps=0"]
SHRUNKEN += ["sandbox.pools=1", "cluster.episode_workers=1", "cluster.reward_actors=1"]
SHRUNKEN += ["cluster.parser_workers=0", "rollout.max_episodes=16", "train.gpus=0", "engine.gpus=0"]


def steps_of(cluster, folder, recipe, family, *overrides):
    model = published_model(folder / "source", family)
    settings = f"experiment={recipe}", f"model={model}", *SHRUNKEN, *overrides
    run = cluster.submit(folder / "run", *settings).succeeded()
    steps = run.metrics()[1:]
    assert [step["episodes/lost"] for step in steps] == [0, 0]
    assert all(step["train/grad_norm"] > 0 for step in steps)
    assert all(step["weights/verified_share"] > 0.5 for step in steps)
    subprocess.run(["rollout", "export", run.folder, folder / "out"], env=cluster.environment)
    before, after = (AutoModelForCausalLM.from_pretrained(each) for each in (model, folder / "out"))
    assert not all(a.equal(b) for a, b in zip(before.parameters(), after.parameters(), strict=True))
    return steps


@pytest.mark.extended
def test_lora_on_one_card(cluster, tmp_path):
    in_16_bits = ["train.dtype=bfloat16", "engine.dtype=bfloat16", "train.lr=1e-4"]
    steps = steps_of(cluster, tmp_path, "qwen3_4b_lora_1x24", "Qwen3", *in_16_bits)
    assert all(step["logprob/mismatch_mean"] < 0.05 for step in steps)
    (adapter,) = tmp_path.glob("run/checkpoints/step-2/adapter/adapter_model.safetensors")
    assert steps[-1]["weights/bytes"] == pytest.approx(adapter.stat().st_size / 2, rel=0.05)

    tasks = tmp_path / "tasks.jsonl"
    tasks.write_text('{"prompt": "Hello", "answer": "Hi"}\n')
    settings = [f"env={tasks}", "env.max_token_length=4", "model.chat_template=chatml-tools"]
    settings += [f"model={adapter.parent.parent}", "engine.context_length=512"]
    output = cluster.submit(tmp_path / "eval", *settings, job="evaluate").succeeded().output
    assert "engine 0" in output and "trainer 0" not in output and "merged" not in output


@pytest.mark.extended
def test_every_weight_on_one_card(cluster, tmp_path):
    steps = steps_of(cluster, tmp_path, "qwen3_4b_full_1x80", "Qwen3")
    assert all(step["logprob/mismatch_max"] < 1e-3 for step in steps)


@pytest.mark.extended
def test_every_weight_on_one_node(cluster, tmp_path):
    pairs = ["train.ranks=2", "engine.replicas=2"]
    steps = steps_of(cluster, tmp_path, "qwen3_8b_full_8x80", "Qwen3", *pairs)
    assert all(step["logprob/mismatch_max"] < 1e-3 for step in steps)


@pytest.mark.extended
def test_a_mixture_of_experts_on_several_nodes(cluster, tmp_path):
    fewer = ["cluster=split", "train.ranks=2", "engine.replicas=1", "engine.tensor_parallel=1"]
    steps = steps_of(cluster, tmp_path, "qwen3_30b_a3b_4x8x80", "Qwen3-MoE", *fewer)
    assert steps[0]["logprob/mismatch_max"] < 1e-3
    assert [step["routing/replayed_share"] for step in steps] == [1, 1]
