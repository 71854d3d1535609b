"""The start-up probe refuses a shortcut that is wrong, or that it cannot check, and no other."""

import pytest
from transformers import masking_utils

from tests.train.attention_models import tiny_model
from train import tree_attention
from train.config import TrainConfig
from train.shortcuts import find_shortcuts
from train.token_tree import TokenTree

PUBLISHED_SPANS = {
    "gpt_oss": {"sliding_window": 128},
    "gemma4_text": {"sliding_window": 512},
    "mistral": {"sliding_window": 4096},
    "llama4_text": {"attention_chunk_size": 8192, "floor_scale": 8192},
}


@pytest.mark.parametrize("family", PUBLISHED_SPANS)
def test_the_probe_reaches_past_a_long_window_and_puts_it_back(family, monkeypatch):
    model = tiny_model(family, **PUBLISHED_SPANS[family])
    config = model.config.to_dict()
    assert find_shortcuts(model, TrainConfig()).notices == ()
    assert model.config.to_dict() == config

    monkeypatch.setattr(TokenTree, "within", lambda tree, span: tree)
    shortcuts = find_shortcuts(model, TrainConfig())
    assert shortcuts.layout == "padded"
    assert "its logprobs change" in shortcuts.notices[0]
    assert "keeps its own attention" in shortcuts.notices[0]
    assert model.config._attn_implementation == shortcuts.attention == "eager"


def test_the_probe_reaches_past_a_step_of_the_query_temperature(monkeypatch):
    model = tiny_model("llama4_text", **PUBLISHED_SPANS["llama4_text"])
    monkeypatch.setattr(tree_attention, "has_query_temperature", lambda module: False)
    assert find_shortcuts(model, TrainConfig()).layout == "padded"
    assert model.model.layers[1].self_attn.floor_scale == 8192


def test_a_window_of_another_pattern_is_not_taken_for_a_sliding_one(monkeypatch):
    def wider(size):
        return lambda row, head, query, key: key >= query - size

    monkeypatch.setattr(masking_utils, "sliding_window_overlay", wider)
    (notice,) = find_shortcuts(tiny_model("mistral"), TrainConfig()).notices
    assert "NotImplementedError" in notice


def test_layers_that_act_only_on_long_sequences_are_refused():
    model = tiny_model("qwen2")
    model.config.layer_types = ["full_attention", "full_attention", "indexed_attention"]
    shortcuts = find_shortcuts(model, TrainConfig())
    assert (shortcuts.layout, shortcuts.attention) == ("padded", "sdpa")
    assert "cannot check its indexed_attention layers" in shortcuts.notices[0]


@pytest.mark.parametrize(("tipped", "passes"), [(False, 3), (True, 5)])
def test_a_routers_near_tie_costs_two_short_passes_and_no_shortcut(tipped, passes):
    model, sizes = tiny_model("qwen3_moe"), []

    def route(_, arguments, output):
        """The second pass, the first over a tree, sends its tokens to other experts."""
        sizes.append(arguments[0].shape[0])
        logits, weights, experts = output
        return logits, weights, (experts + 1) % 4 if tipped and len(sizes) == 2 else experts

    model.model.layers[0].mlp.gate.register_forward_hook(route)
    assert find_shortcuts(model, TrainConfig()).notices == ()
    assert len(sizes) == passes and max(sizes) < 20
