"""Loading a layer at a time gives what loading whole gives, and holds no more than a layer."""

import errno
import gc
import shutil
from unittest import mock

import psutil
import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from actors.conformance.families import FAMILIES
from tests.models import SMOL_LM, random_model
from tests.published import published_model
from tests.train.groups import branching_groups, step_metrics
from tests.train.test_ranks import GRPO, WITH_KL, on_two_ranks  # noqa: F401
from train.config import TrainConfig, WarmStartConfig
from train.deferred import Deferred
from train.learner import Learner
from train.loss import Objective
from train.models import blank_on_others, load_model, load_on_first
from train.parking import parked_model
from train.policy import Policy
from train.pretrained import layer_reader
from train.pretrained.weight_files import read_weights, write_weights
from train.ranks import ALONE, Ranks
from train.routers import UnusableRouter, find_routers
from train.shortcuts import find_shortcuts
from train.warm_start import warm_start
from train.weights import named_weights, plain_model

ONE_OF_EACH_KIND = (
    *("Qwen2.5", "Qwen3-VL MoE", "Gemma 4", "Ministral 3"),
    *("DeepSeek V3", "gpt-oss", "Nemotron 3"),
)
LORA_IN_BFLOAT16 = {"lora_rank": 2, "dtype": "bfloat16"}


def verdicts(model):
    try:
        routers = find_routers(model, replays=True)
    except UnusableRouter as error:
        routers = str(error)
    return routers, find_shortcuts(model, TrainConfig())


def tensors(model):
    """Tied weights appear once."""
    return dict(model.named_parameters()) | dict(model.named_buffers())


def saved_form(model):
    source = model.source
    weights = ((outer, model.state_dict()[name]) for name, outer in source.outer_names.items())
    shapes = {name: w.shape for name, w in source.disk_names.convert(weights)}
    return shapes, set(source.untrained), source.transposed, source.side_files, source.notices


def assert_loads_alike(source, then=lambda: None):
    whole, model = load_model(source), load_on_first(source, ALONE)
    then()
    assert all(isinstance(parameter, Deferred) for parameter in model.parameters())
    assert verdicts(model) == verdicts(whole)
    ALONE.shard(model, [], torch.float32)
    assert not any(isinstance(tensor, Deferred) for tensor in tensors(model).values())
    torch.testing.assert_close(tensors(model), tensors(whole), atol=0, rtol=0)
    assert saved_form(model) == saved_form(whole)
    assert model.generation_config == whole.generation_config


@pytest.mark.parametrize(
    "family",
    [f if f in ONE_OF_EACH_KIND else pytest.param(f, marks=pytest.mark.extended) for f in FAMILIES],
)
def test_a_family_has_the_weights_and_verdicts_of_a_whole_load(tmp_path, family):
    assert_loads_alike(published_model(tmp_path, family))


@pytest.mark.parametrize(
    "name", ["distilbert/distilgpt2", pytest.param(SMOL_LM, marks=pytest.mark.extended)]
)
def test_so_has_a_pretrained_model(name):
    assert_loads_alike(name)


def test_a_layer_may_span_files_that_are_deleted_before_it_is_read(tmp_path):
    source = published_model(tmp_path / "source", "Mixtral")
    weights = read_weights(source)
    (source / "model.safetensors").unlink()
    write_weights(weights.items(), source, shard_bytes=100_000)
    assert len([*source.glob("*.safetensors")]) > 8
    assert_loads_alike(source, then=lambda: shutil.rmtree(source))


def pickled_model(folder, **options):
    """Such a file holds a tied head under both names."""
    model = random_model(tied=True).half()
    model.config.save_pretrained(folder)
    torch.save(model.state_dict(), folder / "pytorch_model.bin", **options)
    return folder


def test_a_pickled_model_is_read_by_layer_too(tmp_path):
    source = pickled_model(tmp_path / "source")
    assert_loads_alike(source, then=lambda: shutil.rmtree(source))


def test_the_oldest_pickles_are_loaded_whole_with_a_notice(tmp_path):
    source = pickled_model(tmp_path, _use_new_zipfile_serialization=False)
    model = load_on_first(source, ALONE)
    torch.testing.assert_close(tensors(model), tensors(load_model(source)), atol=0, rtol=0)
    (notice,) = model.source.notices
    assert "loads the whole model in float32, since pytorch_model.bin is in the format" in notice


def test_so_is_a_model_whose_weights_join_tensors_of_several_layers(tmp_path, monkeypatch):
    source = published_model(tmp_path, "Mixtral")
    monkeypatch.setattr(layer_reader, "_layer", lambda name: name.rsplit(".", 2)[0])
    model = load_on_first(source, ALONE)
    torch.testing.assert_close(tensors(model), tensors(load_model(source)), atol=0, rtol=0)
    (notice,) = model.source.notices
    assert "experts.down_proj cannot be made from its own layer's tensors" in notice


def test_a_weight_on_disk_refuses_a_change_that_would_be_lost(tmp_path):
    model = load_on_first(pickled_model(tmp_path), ALONE)
    with pytest.raises(RuntimeError, match=r"model\.norm\.weight is still on disk"):
        model.model.norm.weight.data.zero_()


@pytest.mark.parametrize(("settings", "algorithm"), [(LORA_IN_BFLOAT16, GRPO), ({}, WITH_KL)])
def test_one_layer_is_held_at_a_time_and_none_in_the_end(
    tmp_path, monkeypatch, settings, algorithm
):
    source, read, held = published_model(tmp_path, "Mixtral"), layer_reader._LayerReader._read, []

    def watched(reader, name):
        assert all(storage.expired() for storage in held)
        weights = read(reader, name)
        assert len({each.split(".")[2] for each in weights if ".layers." in each}) <= 1
        held.extend(StorageWeakRef(weight.untyped_storage()) for weight in weights.values())
        return weights

    monkeypatch.setattr(layer_reader._LayerReader, "_read", watched)
    learner = Learner(load_on_first(source, ALONE), TrainConfig(**settings), Objective(algorithm))
    assert held and all(storage.expired() for storage in held)
    gc.collect()
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    assert learner.step(branching_groups(0))["train/grad_norm"] > 0


def two_steps(model, ranks, settings):
    torch.manual_seed(0)
    config = TrainConfig(lr=1e-2, load_balancing_coef=0.1, **settings)
    learner = Learner(model, config, Objective(WITH_KL), ranks)
    metrics = [step_metrics(learner, branching_groups(seed)) for seed in range(2)]
    assert metrics[1]["train/kl"] > 0
    held = {(p.requires_grad, p.dtype) for p in model.parameters()}
    return held, metrics, dict(named_weights(model, torch.float32))


def trained_both_ways(ranks, source, settings):
    source = source if ranks.first else source / "not-on-this-node"
    model = load_on_first(source, ranks)
    assert all(isinstance(p, Deferred) if ranks.first else p.is_meta for p in model.parameters())
    held, *found = two_steps(model, ranks, settings)
    _, *expected = two_steps(blank_on_others(lambda: load_model(source), ranks), ranks, settings)
    torch.testing.assert_close(found, expected, atol=0, rtol=0)
    return held


@pytest.mark.parametrize(
    ("family", "settings", "held"),
    [
        ("Qwen3-VL MoE", {}, {(True, torch.float32)}),
        ("GLM-4.5", LORA_IN_BFLOAT16, {(True, torch.float32), (False, torch.bfloat16)}),
    ],
)
def test_two_ranks_train_as_after_a_whole_load(on_two_ranks, tmp_path, family, settings, held):  # noqa: F811
    assert on_two_ranks(trained_both_ways, published_model(tmp_path, family), settings) == held


def handed_on_both_ways(ranks, source):
    policy = Policy(load_on_first(source, ranks), TrainConfig(), ranks)
    config = WarmStartConfig(teacher="unused:unused", batch_size=3, lr=1e-2)
    list(warm_start(policy, branching_groups(0)[0], config))
    parked, plain = parked_model(policy.model, ranks, source), plain_model(policy.model, ranks)
    assert all(isinstance(p, Deferred) if ranks.first else p.is_meta for p in parked.parameters())
    assert not ranks.first or parked.source is policy.model.source
    found, expected = (two_steps(model, ranks, {})[1:] for model in (parked, plain))
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


def test_a_warm_start_hands_its_weights_on_by_way_of_the_disk(on_two_ranks, tmp_path):  # noqa: F811
    on_two_ranks(
        handed_on_both_ways, published_model(tmp_path, "Mixtral", tie_word_embeddings=True)
    )


def test_a_disk_too_small_for_that_is_named(tmp_path):
    full = mock.Mock(**{"write.side_effect": OSError(errno.ENOSPC, "No space left on device")})
    with (
        mock.patch("tempfile.TemporaryFile", return_value=full),
        pytest.raises(OSError, match=rf"weights in {tmp_path}: No space left.*RAY_TMPDIR"),
    ):
        parked_model(random_model(), Ranks(torch.device("cpu"), 0, 2), tmp_path)
