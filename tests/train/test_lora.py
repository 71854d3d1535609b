import pytest
import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM

from tests.models import random_model, reference_logprobs
from tests.train.groups import sampled_group
from tests.train.mixtures import mixture
from train.checkpoint import load_checkpoint, save_checkpoint
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.lora import adapted_layers, adapter_change
from train.loss import Objective
from train.weights import named_weights

LORA, GRPO = TrainConfig(lora_rank=4, lr=1e-3), Objective(AlgorithmConfig())
TEXT = list(range(20))


@pytest.mark.parametrize("architecture", ["qwen3", "gpt2", "qwen3_moe"])
def test_the_merged_model_and_the_adapter_both_give_the_trained_policy(tmp_path, architecture):
    experts = {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
    model = random_model(architecture, tied=True, **experts if "moe" in architecture else {})
    first_weights = {name: weight.clone() for name, weight in model.state_dict().items()}
    before, group = reference_logprobs(model, TEXT, 1.0), sampled_group(model, [1, 0])
    learner = Learner(model, LORA, GRPO)
    assert learner.step([group])["logprob/mismatch_max"] < 1e-4
    trained = pytest.approx(reference_logprobs(learner.model, TEXT, 1.0), abs=1e-4)
    assert before != trained

    save_checkpoint(learner, tmp_path)
    merged, base = (AutoModelForCausalLM.from_pretrained(tmp_path / n) for n in ("model", "base"))
    assert reference_logprobs(merged, TEXT, 1.0) == trained
    torch.testing.assert_close(base.state_dict(), first_weights, atol=0, rtol=0)
    adapted = PeftModel.from_pretrained(base, tmp_path / "adapter")
    assert reference_logprobs(adapted, TEXT, 1.0) == trained


def test_the_frozen_base_is_held_in_the_compute_dtype_and_merged_in_float32():
    model, bias = mixture("glm4_moe"), "model.layers.1.mlp.gate.e_score_correction_bias"
    base = {n: w.clone() if "e_score" in n else w.bfloat16() for n, w in model.state_dict().items()}
    group = sampled_group(model, [1, 0])
    learner = Learner(model, LORA.model_copy(update={"dtype": "bfloat16"}), GRPO)
    learner.step([group], torch.bfloat16)
    held = {(p.requires_grad, p.dtype) for p in model.parameters()}
    assert held == {(False, torch.bfloat16), (True, torch.float32)}
    assert {state["exp_avg"].dtype for state in learner.optimizer.state.values()} == {torch.float32}
    assert model.get_buffer(bias).dtype == torch.float32
    sent = dict(named_weights(model, torch.bfloat16, merged=False))
    torch.testing.assert_close(sent, base, atol=0, rtol=0)

    merged = dict(named_weights(model, torch.float32, trained_in=torch.bfloat16))
    for name, layer in adapted_layers(model).items():
        assert (change := adapter_change(layer)).any()
        assert torch.equal(merged[f"{name}.weight"], base[f"{name}.weight"].float() + change)


def test_kl_is_measured_from_the_model_without_its_adapter():
    model = random_model()
    group = sampled_group(model, [1, 0])
    learner = Learner(model, LORA, Objective(AlgorithmConfig(kl_coef=0.1)))
    assert learner.step([group])["train/kl"] == pytest.approx(0, abs=1e-9)
    now = [reference_logprobs(model, tokens, 0.7) for tokens in group["tokens"]]
    rows = zip(group["inference_logprobs"], now, strict=True)
    gaps = torch.tensor([a - b for row in rows for a, b in zip(*row, strict=True) if a != 1.0])
    expected = (gaps.exp() - gaps - 1).mean().item()
    assert expected > 1e-2
    assert learner.step([group])["train/kl"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("change", [{"lora_rank": None}, {"lora_rank": 8}, {"lora_alpha": 4}])
def test_a_run_cannot_change_its_adapter(tmp_path, change):
    save_checkpoint(Learner(random_model(), LORA, GRPO), tmp_path)
    with pytest.raises(ValueError, match=r"trained with train\.lora_rank=4 train\.lora_alpha=32"):
        load_checkpoint(tmp_path, LORA.model_copy(update=change), GRPO)
