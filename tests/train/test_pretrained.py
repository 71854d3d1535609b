"""Models come in as they were published, and checkpoints have that form again."""

import copy
import json
import shutil

import pytest
import torch
from peft import PeftModel
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

from tests.models import SMOL_LM, random_model, reference_logprobs
from tests.published import PROCESSOR, published_model
from tests.train.groups import sampled_group
from train.checkpoint import load_checkpoint, save_checkpoint
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.lora import adapted_layers
from train.loss import Objective
from train.models import load_model, new_model
from train.pretrained import description, side_files
from train.pretrained.description import UnsupportedModel
from train.pretrained.disk_names import DiskNames
from train.pretrained.export import export_model
from train.pretrained.weight_files import read_weights, write_weights
from train.ranks import ALONE
from train.weights import named_weights, save_model, weight_shapes

GRPO = Objective(AlgorithmConfig())
FULL = TrainConfig(lr=1e-2, warmup_steps=0)
LORA = FULL.model_copy(update={"lora_rank": 4})
TEXT = list(range(20, 40))
both_ways = pytest.mark.parametrize("deferred", [False, True])


def rewrite(folder, change):
    weights = {name: weight.clone() for name, weight in read_weights(folder).items()}
    (folder / "model.safetensors").unlink()
    save_file(change(weights), folder / "model.safetensors", {"format": "pt"})


def round_trip(source, folder):
    """Returns the model, and its weights as an export has them."""
    model = load_model(source)
    save_model(model, folder / "saved", ALONE)
    export_model(folder / "saved", folder / "export")
    return model, read_weights(folder / "export")


def assert_same_weights(found, expected):
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.parametrize("family", ["Gemma 3", "Qwen3-VL MoE", "Mixtral", "GLM-4.5"])
def test_an_untrained_export_is_its_source_bit_for_bit(tmp_path, family):
    source = published_model(tmp_path / "source", family)
    _, exported = round_trip(source, tmp_path)
    assert_same_weights(exported, read_weights(source))
    for name in ("config.json", "preprocessor_config.json", "tokenizer.json"):
        own, published = ((f / name).read_text() for f in (tmp_path / "export", source))
        assert json.loads(own) == json.loads(published)
    assert not (tmp_path / "export/source_dtypes.json").exists()


def test_so_is_that_of_a_pretrained_model(tmp_path):
    _, exported = round_trip(SMOL_LM, tmp_path)
    assert_same_weights(exported, read_weights(description.folder_of(SMOL_LM)))


def test_layers_for_speculative_decoding_are_carried_and_a_tied_head_is_not(tmp_path):
    source = published_model(tmp_path / "source", "Qwen2.5")
    extra = {"mtp.fc.weight": torch.randn(4, 4).half()}
    rewrite(source, lambda w: w | extra | {"lm_head.weight": w["model.embed_tokens.weight"] + 0})
    _, exported = round_trip(source, tmp_path)
    assert_same_weights(exported["mtp.fc.weight"], extra["mtp.fc.weight"])
    assert "lm_head.weight" not in exported


@pytest.mark.parametrize("pickled", [False, True])
def test_weights_stored_without_the_base_prefix_are_replaced_and_not_carried(tmp_path, pickled):
    model = random_model("gpt2", tied=True).half()
    model.save_pretrained(tmp_path / "source")
    rewrite(tmp_path / "source", lambda _: model.transformer.state_dict())
    if pickled:
        torch.save(read_weights(tmp_path / "source"), tmp_path / "source/pytorch_model.bin")
        (tmp_path / "source/model.safetensors").unlink()
    _, exported = round_trip(tmp_path / "source", tmp_path)
    del (expected := model.state_dict())["lm_head.weight"]
    assert_same_weights(exported, dict(expected))


@pytest.mark.parametrize("family", ["DeepSeek V3", "Ministral 3"])
def test_quantised_extras_are_left_out_with_a_notice(tmp_path, family):
    source = published_model(tmp_path / "source", family)
    extra = {"mtp.fc.weight": torch.ones(4).to(torch.float8_e4m3fn), "mtp.norm.bias": torch.ones(4)}
    rewrite(source, lambda weights: weights | extra)
    model, exported = round_trip(source, tmp_path)
    assert model.source.notices == ["Checkpoints leave out mtp: it is quantised."]
    assert {w.dtype for n, w in exported.items() if "e_score" not in n} == {torch.bfloat16}
    assert "quantization_config" not in (tmp_path / "export/config.json").read_text()


def test_a_dequantised_weight_is_its_value_times_its_scale(tmp_path):
    source, name = published_model(tmp_path, "DeepSeek V3"), "model.layers.0.mlp.up_proj.weight"
    stored = read_weights(source)
    expected = stored[name].float() * stored[f"{name}_scale_inv"].repeat_interleave(128, 0)
    torch.testing.assert_close(load_model(source).get_parameter(name), expected, atol=0, rtol=1e-2)


@both_ways
def test_a_wrapper_that_could_not_be_saved_is_refused_as_it_loads(tmp_path, monkeypatch, deferred):
    source = published_model(tmp_path, "Gemma 3")
    monkeypatch.setattr(DiskNames, "convert", lambda self, weights: weights)
    with pytest.raises(UnsupportedModel, match=r"checkpoints could not keep .* under another name"):
        load_model(source, deferred)


@both_ways
def test_a_wrapper_that_treats_text_otherwise_is_refused(tmp_path, monkeypatch, deferred):
    source = published_model(tmp_path, "Qwen3-VL MoE")
    wrong = {"model_type": "qwen3_moe", "norm_topk_prob": False}
    monkeypatch.setitem(description.SAME_ON_TEXT, "qwen3_vl_moe_text", wrong)
    with pytest.raises(UnsupportedModel, match="treats text otherwise than the qwen3_moe model"):
        load_model(source, deferred)


@both_ways
def test_a_missing_weight_is_refused_and_not_made_up(tmp_path, deferred):
    source = published_model(tmp_path, "Qwen3")
    rewrite(source, lambda weights: {n: w for n, w in weights.items() if n != "model.norm.weight"})
    with pytest.raises(UnsupportedModel, match=r"lacks 1 weights, such as model\.norm\.weight"):
        load_model(source, deferred)


@both_ways
def test_so_is_a_weight_of_another_shape(tmp_path, deferred):
    source = published_model(tmp_path, "Qwen3")
    rewrite(source, lambda weights: weights | {"model.norm.weight": torch.ones(3)})
    with pytest.raises(RuntimeError, match="mismatched_sizes"):
        load_model(source, deferred)


@both_ways
def test_a_head_that_differs_from_the_embeddings_it_is_tied_to_is_refused(tmp_path, deferred):
    source = published_model(tmp_path, "Qwen2.5")
    rewrite(source, lambda w: w | {"lm_head.weight": w["model.embed_tokens.weight"] * 2})
    with pytest.raises(UnsupportedModel, match="Set tie_word_embeddings to false"):
        load_model(source, deferred)


def test_a_quantisation_that_cannot_be_undone_is_refused(tmp_path):
    source = published_model(tmp_path, "Qwen3", quantization_config={"quant_method": "awq"})
    with pytest.raises(UnsupportedModel, match="quantised with awq, which cannot be undone"):
        load_model(source)


def test_routing_biases_stay_float32_on_the_way_to_an_engine(tmp_path):
    source = published_model(tmp_path, "GLM-4.5")
    name, model = "model.layers.1.mlp.gate.e_score_correction_bias", load_model(source)
    sent = dict(named_weights(model, torch.bfloat16, trained_in=torch.bfloat16))
    assert_same_weights(sent[name], read_weights(source)[name])
    assert weight_shapes(model, torch.bfloat16) == {n: (w.dtype, w.shape) for n, w in sent.items()}
    assert new_model(source, torch.bfloat16).get_buffer(name).dtype == torch.float32


def test_lora_adapts_dense_and_shared_mlps_and_opens_on_the_published_wrapper(tmp_path):
    source = published_model(tmp_path / "source", "Qwen3.5 MoE")
    model = load_model(source)
    group, learner = sampled_group(model, [1, 0]), Learner(model, LORA, GRPO)
    assert "model.layers.0.mlp.shared_expert.down_proj" in adapted_layers(model)
    learner.step([group])
    save_checkpoint(learner, tmp_path)
    base = AutoModelForImageTextToText.from_pretrained(source, dtype=torch.float32)
    before, trained = (reference_logprobs(each, TEXT, 1.0) for each in (base, model))
    adapted = PeftModel.from_pretrained(base, tmp_path / "adapter")
    assert reference_logprobs(adapted, TEXT, 1.0) == pytest.approx(trained, abs=1e-3) != before


def test_a_checkpoint_that_trained_the_wrapper_whole_resumes_with_its_optimiser(tmp_path):
    source = published_model(tmp_path / "source", "Gemma 3")
    wrapper = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    whole = Learner(wrapper, FULL.model_copy(update={"layout": "padded"}), GRPO)
    group = sampled_group(wrapper, [1, 0])
    whole.step([group])
    save_checkpoint(whole, tmp_path)
    resumed = load_checkpoint(tmp_path, FULL, GRPO)
    assert len(resumed.optimizer.state) == len(whole.optimizer.state) > 0
    for learner in (whole, resumed):
        learner.step([group])
    expected = pytest.approx(reference_logprobs(wrapper, TEXT, 1.0), abs=1e-2)
    assert reference_logprobs(resumed.model, TEXT, 1.0) == expected


def test_the_source_outlives_its_files_and_a_second_run(tmp_path):
    source = published_model(tmp_path / "source", "Mistral 3")
    expected, model = copy.deepcopy(read_weights(source)), load_model(source)
    shutil.rmtree(source)
    save_model(model, tmp_path / "first", ALONE)
    _, exported = round_trip(tmp_path / "first", tmp_path)
    assert_same_weights(exported, expected)
    assert (tmp_path / "export/preprocessor_config.json").read_text() == PROCESSOR


def test_side_files_leave_out_other_weights_and_say_what_is_too_large(tmp_path, monkeypatch):
    for name in ("config.json", "LICENSE", "consolidated.safetensors", "params.json", "a.gguf"):
        (tmp_path / name).write_text("{}")
    (tmp_path / "video.mp4").write_bytes(bytes(2**20 + 1))
    monkeypatch.setattr(side_files, "MAX_BYTES", 2**20)
    notice = "Checkpoints leave out video.mp4: it is over 1 MiB."
    assert side_files.read_side_files(tmp_path) == ({"LICENSE": b"{}"}, [notice])


def test_a_hub_that_fails_leaves_the_cached_side_files(monkeypatch):
    def fail(*_, **__):
        raise TimeoutError

    monkeypatch.setattr("huggingface_hub.is_offline_mode", lambda: False)
    monkeypatch.setattr("huggingface_hub.snapshot_download", fail)
    files, (notice,) = side_files.read_side_files(SMOL_LM)
    assert "tokenizer.json" in files
    assert "(TimeoutError), so checkpoints keep only the side files that were in the" in notice


def test_shards_open_in_transformers(tmp_path):
    model = random_model(tied=True)
    write_weights(model.state_dict().items(), tmp_path / "whole")
    assert_same_weights(read_weights(tmp_path / "whole"), dict(model.state_dict()))
    model.config.save_pretrained(tmp_path)
    write_weights(model.state_dict().items(), tmp_path, shard_bytes=100_000)
    assert len([*tmp_path.glob("model-*-of-*.safetensors")]) > 2
    assert_same_weights(
        AutoModelForCausalLM.from_pretrained(tmp_path).state_dict(), model.state_dict()
    )
    assert_same_weights(read_weights(tmp_path), dict(model.state_dict()))
