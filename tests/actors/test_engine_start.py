"""What an engine starts with: its threads, its model's path, and weights that it loads itself."""

import os
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.engines.duties import Duties
from actors.engines.engine import Engine
from actors.engines.own_weights import with_loadable_weights, within_reach
from actors.engines.staging import Staging
from actors.engines.start import with_threads
from actors.engines.vllm_settings import engine_arguments
from actors.model_files import ModelFiles
from actors.plan import OwnWeights
from rollout.preflight.own_weights import own_weights
from tests.actors.fakes import handle_of
from tests.actors.test_adapter_sync import plan_of
from tests.models import random_model, reference_logprobs
from train.config import WarmStartConfig
from train.pretrained.description import ModelDescription

ON_A_GPU = EngineConfig(gpus=1, dtype="bfloat16", context_length=64)


@pytest.fixture
def source(tmp_path):
    random_model(tied=True).save_pretrained(tmp_path / "source")
    return tmp_path / "source"


@pytest.mark.parametrize(
    ("settings", "inherited", "expected"),
    [({}, "1", None), ({}, "6", "6"), ({"threads": 3}, "1", "3")],
)
def test_vllm_on_a_gpu_chooses_its_own_threads(monkeypatch, settings, inherited, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", inherited)
    with_threads(ON_A_GPU.model_copy(update=settings), alone=False)
    assert os.getenv("OMP_NUM_THREADS") == expected


def test_engines_of_one_model_share_vllms_compile_cache(monkeypatch, source, tmp_path, caplog):
    def path_of(folder):
        return engine_arguments(ON_A_GPU, folder, seed=0)["model"]

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    first = path_of(source)
    assert path_of(shutil.copytree(source, tmp_path / "next-run")) == first
    assert Path(first, "config.json").read_bytes() == (source / "config.json").read_bytes()
    random_model(hidden_size=32).config.save_pretrained(tmp_path / "other")
    assert path_of(tmp_path / "other") != first

    monkeypatch.setenv("XDG_CACHE_HOME", str(source / "config.json"))
    assert path_of(source) == str(source)
    assert "will compile the model at every start" in caplog.text


def test_a_colocated_vllm_can_sleep(monkeypatch, source, tmp_path):
    from vllm import AsyncEngineArgs

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    arguments = engine_arguments(ON_A_GPU, source, 0, Duties(takes_turns=True, adapter_rank=20))
    settings = AsyncEngineArgs(**arguments)
    assert (settings.enable_sleep_mode, settings.max_lora_rank) == (True, 32)
    with pytest.raises(ValueError, match="no rank over 512"):
        engine_arguments(ON_A_GPU, source, 0, Duties(adapter_rank=513))


async def test_weights_staged_in_memory_leave_nothing_behind(tmp_path):
    def open_files():
        return sum("memfd:bucket" in os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir())

    staging = Staging(tmp_path)
    staging.in_memory = True
    for index in (0, 1, 2, 0):  # The first transfer is abandoned.
        await staging.add_bucket(index, bytes([index]) * 9)
    assert ([path.read_bytes() for path in staging.buckets], open_files()) == ([bytes(9)], 1)
    staging.clear()
    assert ([*tmp_path.iterdir()], open_files()) == ([], 0)


@pytest.mark.parametrize("sees_the_folder", [True, False])
async def test_an_engine_loads_a_folder_of_the_drivers_node(source, sees_the_folder):
    engine, own = Engine(), OwnWeights(source, "Qwen3ForCausalLM")
    elsewhere = mock.patch.object(engine, "file_stamps", mock.AsyncMock(return_value={}))
    with mock.patch("ray.get_gpu_ids", list):
        if not sees_the_folder:
            elsewhere.start()
        own = await within_reach(own, handle_of("e", engine))
    assert (own.source == source) == sees_the_folder

    files = ModelFiles({"config.json": (source / "config.json").read_bytes()})
    config = EngineConfig(backend="transformers", threads=1)
    await engine.start(config, files, 0, duties=Duties(own_weights=own))
    reply = await engine.sample([1, 2, 3], Sampling(4, 1.0))
    await engine.close()
    expected = reference_logprobs(random_model(tied=True), [1, 2, 3, *reply.token_ids], 1.0)
    assert (reply.logprobs, reply.versions) == (pytest.approx(expected[3:], abs=1e-4), [0] * 4)


def test_only_weights_that_have_to_be_made_need_a_trainer(source):
    def needs_a_trainer(plan, weights=source, warm_start=None):
        model = SimpleNamespace(weights=weights, description=ModelDescription.read(source))
        return own_weights(plan, model, SimpleNamespace(warm_start=warm_start)) is None

    plan = replace(plan_of(None), trains=False)
    assert not needs_a_trainer(plan) and not needs_a_trainer(plan, "on/the-hub")
    assert needs_a_trainer(plan_of(None))
    assert needs_a_trainer(replace(plan_of(None, plugin="a:B"), trains=False))
    assert needs_a_trainer(plan, weights=None)
    assert needs_a_trainer(plan, warm_start=WarmStartConfig(teacher="a:b"))


@pytest.mark.parametrize("gpus", [0, 1])
def test_vllm_loads_quantised_files_only_on_a_gpu(gpus):
    plan = replace(plan_of(None, gpus=gpus), own_weights=OwnWeights("a/b", "A", is_quantised=True))
    assert bool(with_loadable_weights(plan).own_weights) == bool(gpus)
