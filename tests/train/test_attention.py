"""However a model attends, each layout has the plain gradient, and memory in line with length."""

import numpy as np
import pytest
import torch
from torch.nn.attention.flex_attention import create_block_mask

from tests.models import needs_gpus
from tests.train.attention_models import (
    ATTENDING,
    FAMILIES,
    RECURRENT,
    WINDOW,
    plain_logprobs,
    tiny_model,
)
from tests.train.test_layouts import LargestTensor, completions
from train.config import TrainConfig
from train.packing import FILLER, lay_out
from train.policy import Policy
from train.ranks import Ranks
from train.samples import Sample
from train.token_tree import BLOCK, TILE, Span, TokenTree
from train.tree_attention import attend_by_blocks, attend_by_branches

CPU = torch.device("cpu")


def forking_samples():
    """Forks inside the first window, at its edge and far past it, and forks of forks."""
    rng = np.random.default_rng(0)
    rows = [rng.integers(128, size=5 * WINDOW), rng.integers(128, size=3)]
    for parent, kept, added in [(0, 3, 20), (0, WINDOW, 11), (0, 27, 3), (0, 29, 19), (5, 33, 9)]:
        rows.append(np.concatenate([rows[parent][:kept], rng.integers(128, size=added)]))
    return [Sample.shown(row, np.arange(len(row)) > 0) for row in rows]


def gradients(model, logprobs):
    model.zero_grad()
    (logprobs.cpu() * torch.linspace(-1, 2, len(logprobs))).mean().backward()
    return {name: p.grad.cpu() for name, p in model.named_parameters() if p.grad is not None}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_layout_has_the_gradient_of_each_sequence_alone(family):
    model, samples = tiny_model(family), forking_samples()
    plain = torch.cat([plain_logprobs(model, sample.tokens) for sample in samples])
    expected = gradients(model, plain)
    for layout in ("tree", "packed", "padded") if family in ATTENDING else ("tree",):
        model = tiny_model(family)
        policy = Policy(
            model, TrainConfig(layout=layout, activation_checkpointing=layout != "packed")
        )
        if family in RECURRENT:
            (notice,) = policy.shortcuts.notices
            assert "recurrent layers" in notice and "padded rows" in notice
        else:
            assert (policy.shortcuts.layout, policy.shortcuts.notices) == (layout, ())
        logprobs = policy(lay_out(samples, policy.shortcuts.layout))
        torch.testing.assert_close(logprobs, plain, atol=2e-5, rtol=0)
        torch.testing.assert_close(gradients(model, logprobs), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("family", "layout"),
    [
        *((family, "tree") for family in ("gpt_oss", "llama4_text", *RECURRENT)),
        *((family, "padded") for family in ("gpt_oss", "gemma2", "mistral", "deepseek_v3")),
    ],
)
def test_no_tensor_grows_faster_than_the_row(family, layout):
    policy = Policy(tiny_model(family), TrainConfig(layout=layout, logit_chunk_tokens=256))

    def largest(length):
        with LargestTensor() as tensor:
            policy(*policy.micro_batches(completions(length - 9, 1, 10))).sum().backward()
        return tensor.size

    assert largest(1024) <= 2.1 * largest(512)


def test_sinks_get_a_gradient_from_the_filler_too():
    """Ranks must all reduce the same gradients."""
    policy = Policy(tiny_model("gpt_oss"), TrainConfig())
    assert gradients(policy.model, policy(FILLER))["model.layers.0.self_attn.sinks"].any()


@pytest.mark.parametrize("family", ["gpt_oss", "gemma3_text"])
def test_a_model_in_training_still_takes_a_cache_and_left_padding(family):
    ids = torch.arange(24).view(2, 12)
    inputs = {"attention_mask": (ids > 2).long(), "max_new_tokens": 3, "output_logits": True}
    models = tiny_model(family), Policy(tiny_model(family), TrainConfig()).model
    expected, found = (m.generate(ids, return_dict_in_generate=True, **inputs) for m in models)
    torch.testing.assert_close(found.logits, expected.logits)


def paired_attention(query, key, value, samples, span, sinks, softcap):
    """Scores every pair of tokens in the row, and finds who sees whom from the sequences."""
    every_token = [Sample.shown(s.tokens, np.arange(len(s.tokens)) > 0) for s in samples]
    sees = torch.zeros(query.shape[2], query.shape[2], dtype=torch.bool)
    paths = torch.from_numpy(lay_out(every_token, "tree").predictors)
    for path in paths.split([len(sample.tokens) - 1 for sample in samples]):
        later, earlier = torch.arange(len(path))[:, None], torch.arange(len(path))
        near = span is None or later - earlier < span.size
        if span and span.chunked:
            near = later // span.size == earlier // span.size
        sees[path[:, None], path] = (earlier <= later) & near
    scores = query @ key.repeat_interleave(2, 1).mT * 0.3
    scores = (scores / softcap).tanh() * softcap if softcap else scores
    sink_scores = sinks[:, None, None].expand(*scores.shape[:3], 1)
    shares = torch.cat([scores.masked_fill(~sees, -torch.inf), sink_scores], 3).softmax(3)
    return shares[..., :-1] @ value.repeat_interleave(2, 1)


@pytest.mark.filterwarnings("ignore:flex_attention called without torch.compile")
@pytest.mark.parametrize(
    ("span", "softcap", "value_size"),
    [(None, 2.0, 16), (Span(50), None, 8), (Span(300), 2.0, 16), (Span(320, True), None, 32)],
)
def test_both_kernels_match_all_pairs_on_rows_of_many_tiles(span, softcap, value_size):
    samples = completions(TILE + 50, 3, 150) + completions(20, 2, TILE + 30, seed=1)
    ends = lay_out(samples, "tree").subtree_ends
    tree = TokenTree(ends, CPU).within(span)
    torch.manual_seed(0)
    shapes = [(1, heads, len(ends), size) for heads, size in ((4, 16), (2, 16), (2, value_size))]
    *inputs, sinks = leaves = [torch.randn(shape, requires_grad=True) for shape in (*shapes, 4)]
    expected = paired_attention(*inputs, samples, span, sinks, softcap)
    found = attend_by_branches(*inputs, tree, 0.3, sinks, softcap)
    torch.testing.assert_close(found, expected)
    weights = torch.randn_like(expected)
    grads = [torch.autograd.grad(output, leaves, weights) for output in (found, expected)]
    torch.testing.assert_close(*grads, atol=1e-5, rtol=1e-5)

    found = attend_by_blocks(*(x.detach() for x in inputs), tree, 0.3, sinks, softcap)
    torch.testing.assert_close(found, expected)
    # Uncompiled, FlexAttention reads no table of blocks, so those are checked apart.
    ours = tree.block_mask
    torchs = create_block_mask(ours.mask_mod, None, None, *ours.seq_lengths, device="cpu")
    assert (ours.to_dense() >= torchs.to_dense()).all()
    if span and span.size < BLOCK:
        assert ours.to_dense().sum() < TokenTree(ends, CPU).block_mask.to_dense().sum()
    torch.testing.assert_close(ours.full_kv_indices, torchs.full_kv_indices)
    torch.testing.assert_close(ours.full_kv_num_blocks, torchs.full_kv_num_blocks)


@needs_gpus(1)
@pytest.mark.parametrize("layout", ["tree", "padded"])
@pytest.mark.parametrize(
    "family", ["gpt_oss", "gemma2", "gemma4_text", "llama4_text", "deepseek_v3"]
)
def test_a_gpu_gives_the_cpus_gradient(family, layout):
    def on(device):
        config = TrainConfig(layout=layout, dtype="float32")
        policy = Policy(tiny_model(family), config, Ranks(device))
        return gradients(policy.model, policy(lay_out(forking_samples(), layout)))

    torch.testing.assert_close(on(torch.device("cuda:0")), on(CPU), atol=1e-4, rtol=1e-3)
