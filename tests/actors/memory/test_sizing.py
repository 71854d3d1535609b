"""What the plan chooses, what it refuses, and what it suggests."""

import re

import pytest

from actors.cluster.sizing import written
from rollout.config.compose import compose
from tests.actors.memory.plans import fit_of
from tests.cluster import PROJECT
from train.config import TrainConfig

SMALL, MEDIUM, LARGE = (f"model=Qwen/Qwen3-{size}" for size in ("1.7B", "4B", "32B"))
LORA = f"{MEDIUM} train.lora_rank=32"
RECIPES = {
    "qwen3_4b_lora_1x24": "1x24",
    "qwen3_4b_full_1x80": "1x80",
    "qwen3_8b_full_8x80": "8x80",
    "qwen3_30b_a3b_4x8x80": "4x8x80",
    "qwen3_4b_lora": "8x80",
    "qwen3_8b_full": "4x8x80",
}


@pytest.mark.parametrize("recipe", [path.stem for path in PROJECT.glob("conf/experiment/qwen*")])
def test_each_recipe_fits_its_gpus_as_it_is_written(recipe):
    sized = fit_of(RECIPES[recipe], f"experiment={recipe}").sized
    assert (sized.fits, sized.chosen) == (True, {})


def test_the_readmes_command_fits_one_gpu_of_24_gb():
    readme = (PROJECT / "README.md").read_text()
    [command] = re.findall(r"^rollout train (model=Qwen.*) env=", readme, re.M)
    assert fit_of("1x24", command).sized.fits


@pytest.mark.parametrize(
    "gpus, overrides, chosen",
    [
        ("1x24", f"{LORA} engine.context_length=8192", ""),
        ("1x48", f"{SMALL} engine.context_length=8192", ""),
        ("1x24", LORA, "engine.context_length=16384"),
        ("1x48", SMALL, "train.offload_optimizer=true"),
        ("1x48", f"{SMALL} train.offload_optimizer=false", "engine.context_length=32768"),
        (
            "1x12",
            f"{SMALL} train.lora_rank=32 train.activation_checkpointing=false "
            "engine.context_length=1024 train.offload_optimizer=true",
            "train.micro_batch_tokens=1024",
        ),
        ("8x80", f"{LARGE} train.lora_rank=32 train.ranks=8", "engine.tensor_parallel=2"),
    ],
)
def test_unset_sizes_change_only_as_far_as_they_must(gpus, overrides, chosen):
    sized = fit_of(gpus, overrides).sized
    assert (sized.fits, written(sized.chosen), sized.plan.cluster.colocate) == (True, chosen, True)
    assert sized.plan.engine.replicas * sized.plan.engine.gpus == sized.plan.train.ranks


def test_a_size_that_is_set_to_its_default_is_kept():
    run = f"{SMALL} train.lora_rank=32 train.activation_checkpointing=false"
    sized = fit_of("1x12", f"{run} engine.context_length=1024 train.micro_batch_tokens=8192").sized
    assert (sized.fits, sized.plan.train.micro_batch_tokens) == (False, 8192)
    assert compose().model_dump()["engine"]["tensor_parallel"] == 1
    assert (
        TrainConfig().micro_batch_tokens == TrainConfig(micro_batch_tokens=None).micro_batch_tokens
    )


def test_a_job_that_does_not_train_plans_for_its_engines_alone():
    sized = fit_of("2x80", LARGE, trains=False).sized
    assert [budget.name for budget in sized.budgets] == ["engine", "host"]
    assert (sized.fits, sized.chosen) == (True, {"engine.tensor_parallel": 2})


def test_the_optimiser_is_not_offloaded_to_a_host_without_room():
    run = f"{SMALL} train.max_staleness=1"
    assert fit_of("2x40", run, host_gb=64).sized.chosen == {"train.offload_optimizer": True}
    assert "train.offload_optimizer" not in fit_of("2x40", run, host_gb=32).sized.chosen


@pytest.mark.parametrize(
    "gpus, overrides, host_gb, over, first",
    [
        ("1x24", MEDIUM, None, "trainer", "train.lora_rank=32"),
        ("1x80", MEDIUM, 64, "host", "train.lora_rank=32"),
        ("8x80", LARGE, None, "trainer", "train.ranks=8"),
        ("1x24", f"{LORA} engine.context_length=40960", None, "trainer", "context_length=16384"),
        ("1x24", f"{LORA} train.max_staleness=1", None, "engine", "train.max_staleness=0"),
        ("1x24", f"{LORA} cluster.colocate=false", None, "engine", "cluster.colocate=null"),
        ("1x24", f"{LORA} engine.replicas=2", None, "engine", "engine.replicas=null"),
        (
            "4x20",
            f"{LORA} train.ranks=4 engine.context_length=40960",
            None,
            "trainer",
            "train.sequence_parallel=2",
        ),
    ],
)
def test_every_suggestion_fits_when_it_is_typed(gpus, overrides, host_gb, over, first):
    fit = fit_of(gpus, overrides, host_gb)
    assert over in [budget.name for budget in fit.sized.budgets if not budget.fits]
    suggestions = re.findall("`(.*?)`", fit.advice())
    assert any(each.endswith(first) for each in suggestions), suggestions
    for suggestion in suggestions:
        assert fit_of(gpus, f"{overrides} {suggestion}", host_gb).sized.fits, suggestion


def test_it_says_when_nothing_would_fit():
    assert fit_of("1x24", LARGE).advice().startswith("No overrides were found")
