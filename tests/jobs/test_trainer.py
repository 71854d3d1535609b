"""Ranks, adapters and objectives in whole jobs."""

import shutil

import pytest
from transformers import AutoModelForCausalLM

from rollout.config.compose import compose
from tests.cluster import NODES, run_command, user_environment
from tests.models import needs_gpus, reference_logprobs

OWN_ADVANTAGE = """
def first_wins(rewards):
    return [1.0] + [-1.0] * (len(rewards) - 1)
"""


def worst_gap(run, step, checkpoint=None):
    """Between each token's logprob and a checkpoint's: by default, of the version that it names."""
    models = [AutoModelForCausalLM.from_pretrained(run.model(version)) for version in range(step)]
    gaps = []
    for group in run.groups(step):
        rows = zip(
            *(group[key] for key in ("tokens", "masks", "inference_logprobs", "overrides")),
            strict=True,
        )
        for tokens, masks, logprobs, override in rows:
            expected = [reference_logprobs(model, tokens, 1.0) for model in models]
            for index in (index for index, mask in enumerate(masks) if mask != -100):
                named = max(v for start, v in override["policy_versions"] if start <= index)
                version = named if checkpoint is None else checkpoint
                gaps.append(abs(logprobs[index] - expected[version][index]))
    return max(gaps)


def test_two_ranks_warm_start_in_full_and_then_train_an_adapter(cluster, tmp_path):
    project = tmp_path / "project"
    project.mkdir()
    (project / "mine.py").write_text(OWN_ADVANTAGE)
    trainer = ["train.ranks=2", "train.lora_rank=8", "train.max_staleness=2", "train.steps=4"]
    kept = ["train.checkpoint_every=1", "train.keep_checkpoints=null"]
    short = ["model.warm_start.steps=10", "rollout.groups_per_step=2", "rollout.group_size=4"]
    short += ["env.eval_size=2", "env.max_token_length=8", "engine=transformers", "cluster=split"]
    settings = [
        *trainer,
        *kept,
        *short,
        "algorithm=cispo",
        "algorithm.advantage=mine.py:first_wins",
    ]
    run = cluster.submit(tmp_path / "run", *settings, working_dir=project).succeeded()

    assert f"On {NODES['trainer']}: trainer 0, trainer 1" in run.output
    assert "(Trainer pid=" not in run.output  # Nothing that torch or peft warns of.
    steps = run.metrics()[1:]
    assert max(step["staleness/max"] for step in steps) == 2
    assert steps[0]["logprob/mismatch_max"] < 1e-3
    assert worst_gap(run, 4) < 1e-3
    assert worst_gap(run, 4, checkpoint=0) > 1e-2


@pytest.mark.slow
@pytest.mark.extended
def test_a_run_of_one_rank_continues_with_two(cluster, quickstart, tmp_path):
    folder = shutil.copytree(quickstart.folder, tmp_path / "run")
    settings = ["engine=transformers", "env.eval_size=2", "rollout.groups_per_step=2"]
    run = cluster.submit(folder, "cluster=split", "train.ranks=2", "train.steps=5", *settings)

    assert all(step["logprob/mismatch_max"] < 1e-3 for step in run.succeeded().metrics()[1:])
    shards = run.model(5).with_name("optimizer").glob("*.distcp")
    assert sorted(shard.name for shard in shards) == ["__0_0.distcp", "__1_0.distcp"]


@pytest.mark.parametrize(("recipe", "gpus"), [("qwen3_4b_lora", 8), ("qwen3_8b_full", 32)])
def test_the_gpu_recipes_fill_their_nodes(recipe, gpus):
    config = compose([f"experiment={recipe}"])
    assert config.model.name.startswith("Qwen/Qwen3-")
    assert config.model.warm_start is None
    assert config.train.ranks + config.engine.replicas * config.engine.gpus == gpus


def train_on_gpus(folder, *settings):
    command = ["rollout", "train", "train.steps=3", "train.weight_transfer=nccl", *settings]
    steps = run_command(command, folder, user_environment()).succeeded().metrics()[1:]
    assert [step["logprob/mismatch_mean"] < 0.02 for step in steps] == [True] * 3
    assert all(step["train/grad_norm"] > 0 for step in steps)


@needs_gpus(2)
@pytest.mark.parametrize("lora_rank", ["null", 8])
def test_nccl_brings_the_weights_to_an_engine(tmp_path, lora_rank):
    train_on_gpus(tmp_path, f"train.lora_rank={lora_rank}", "train.lora_sync=merged")


@needs_gpus(6)
def test_nccl_brings_two_ranks_weights_to_tensor_parallel_engines(tmp_path):
    train_on_gpus(tmp_path, "train.ranks=2", "engine.replicas=2", "engine.tensor_parallel=2")
