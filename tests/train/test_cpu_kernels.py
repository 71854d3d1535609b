"""The CPU's faster products and logits give what the plain ones do."""

import copy
import math
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch

from tests.models import random_model
from tests.train.groups import branching_groups, step_gradients
from tests.train.test_layouts import LargestTensor, completions
from train import logprobs, products, vocabulary_blocks
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.policy import Policy
from train.vocabulary_blocks import BLOCK, blocked_logprobs

needs_onednn = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="no oneDNN")


@pytest.fixture
def onednn(monkeypatch):
    """Takes products of every size, on any CPU. Yields a record of them."""
    library = products.use_fastest_products()
    monkeypatch.setattr(products, "onednn_is_faster", lambda _: True)
    monkeypatch.setattr(products, "LEAST_MULTIPLICATIONS", 1)
    own = None if library else products.use_fastest_products.__wrapped__()
    with mock.patch.object(products, "onednn_product", wraps=products.onednn_product) as calls:
        yield calls
    if own:
        own._destroy()


def gradients(model, **settings):
    config = TrainConfig(max_grad_norm=1e9, **settings)
    torch.manual_seed(0)
    learner = Learner(copy.deepcopy(model), config, Objective(AlgorithmConfig()))
    assert learner.policy.shortcuts.notices == ()
    return step_gradients(learner, branching_groups(0))


def assert_same_step(found, expected):
    assert expected[1].abs().max() > 1e-2
    torch.testing.assert_close(found[1], expected[1], atol=1e-5, rtol=0)
    assert found[0] == pytest.approx(expected[0], abs=1e-4)


@needs_onednn
@pytest.mark.parametrize(("family", "lora_rank"), [("llama", None), ("gpt2", None), ("qwen3", 3)])
def test_onednn_gives_the_same_step(onednn, monkeypatch, family, lora_rank):
    model = random_model(family)
    found = gradients(model, lora_rank=lora_rank)
    assert onednn.called
    monkeypatch.setattr(products, "LEAST_MULTIPLICATIONS", math.inf)
    assert_same_step(found, gradients(model, lora_rank=lora_rank))


@needs_onednn
@pytest.mark.parametrize("bias", [True, False])
def test_a_layers_three_products_go_to_onednn(onednn, bias):
    torch.nn.Linear(4, 5, bias)(torch.ones(1, 3, 4, requires_grad=True)).square().sum().backward()
    assert onednn.call_count == 3


@needs_onednn
def test_other_products_stay_with_torch(onednn):
    left, right = torch.ones(3, 4), torch.ones(4, 10)
    assert (left.double() @ right.double()).unique() == 4
    assert (left @ right[:, :5]).unique() == 4
    assert torch.addmm(torch.ones(10), left, right, beta=2, alpha=3).unique() == 14
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        left @ left
    with pytest.raises(RuntimeError, match="same dtype"):
        torch.addmm(torch.ones(10).double(), left, right)
    assert not onednn.called


@pytest.mark.parametrize(
    ("cpu", "chosen"),
    [
        ({"cpu_name": "AMD EPYC", "avx512_f": True}, True),
        ({"cpu_name": "AMD EPYC", "avx512_f": False}, False),
        ({"cpu_name": "Intel Xeon Platinum 8488C", "avx512_f": True}, False),
        ({"cpu_name": "Neoverse V2"}, False),
    ],
)
def test_onednn_is_chosen_where_mkl_leaves_avx512_unused(cpu, chosen):
    assert products.onednn_is_faster(cpu) == chosen


GROWTH = """
import psutil, torch
from train.products import onednn_product, use_fastest_products
use_fastest_products()
for rows in range(100, 600):
    onednn_product(torch.ones(rows, 64), torch.ones(64, 192))
    if rows in (200, 599):
        print(psutil.Process().memory_info().rss)
"""


@needs_onednn
@pytest.mark.slow
@pytest.mark.extended
def test_kernels_for_ever_new_row_lengths_do_not_pile_up():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", GROWTH]).split())
    assert after - before < 50e6


def test_blocks_give_the_logprobs_and_gradients_of_the_whole_vocabulary():
    torch.manual_seed(0)
    hidden, weight = torch.randn(6, 8).mul(3), torch.randn(2 * BLOCK + 5, 8)
    targets = torch.tensor([0, BLOCK - 1, BLOCK, 2 * BLOCK, 2 * BLOCK + 4, 77])
    temperatures, factors = torch.tensor([1, 0.5, 2, 1, 0.7, 1]), torch.linspace(-1, 2, 6)
    inputs = [hidden.requires_grad_(), weight.requires_grad_()]
    logits = hidden.double() @ weight.double().T / 2 / temperatures[:, None]
    expected = logits.log_softmax(1)[range(6), targets].float()
    found = blocked_logprobs(weight.split(BLOCK), lambda x: x / 2, hidden, targets, temperatures)
    results = ([x, *torch.autograd.grad(x, inputs, factors)] for x in (found, expected))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"logit_chunk_tokens": 7}, {"lora_rank": 3}])
def test_blocks_give_the_same_step(monkeypatch, settings):
    model = random_model(tied=True)
    expected = gradients(model, **settings)
    for module in (logprobs, vocabulary_blocks):
        monkeypatch.setattr(module, "BLOCK", 50)
    assert_same_step(gradients(model, **settings), expected)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_no_tensor_holds_a_chunks_logits(dtype):
    policy = Policy(random_model(vocab_size=3 * BLOCK), TrainConfig(dtype=dtype))
    (batch,) = policy.micro_batches(completions(10, 4, 50))
    with LargestTensor() as largest:
        (found := policy(batch)).sum().backward()
    assert (largest.size, found.dtype) == (200 * BLOCK, torch.float32)


def test_a_head_with_a_bias_is_taken_whole():
    model = random_model(vocab_size=2 * BLOCK)
    model.lm_head.bias = torch.nn.Parameter(torch.from_numpy(np.float32(range(2 * BLOCK)) % 3))
    assert Policy(model, TrainConfig()).shortcuts.notices == ()
