import pytest
import torch

from actors.engines.vllm_cpu_kernels import BLOCK, draw


@pytest.mark.parametrize("vocabulary", [5, 3 * BLOCK, 2 * BLOCK + 7])
def test_tokens_are_drawn_as_often_as_their_probability_says(vocabulary):
    torch.manual_seed(0)
    logits, draws = 2 * torch.randn(vocabulary), 20_000
    logits[1::3] = -torch.inf
    counts = torch.bincount(draw(logits.expand(draws, -1)), minlength=vocabulary)
    expected = draws * logits.softmax(0)
    assert not counts[1::3].any()
    assert ((counts - expected).abs() <= 4 * expected.sqrt() + 2).all()


def test_each_row_is_drawn_from_its_own_logits():
    tokens = torch.tensor([0, BLOCK - 1, BLOCK, 2 * BLOCK])
    assert draw(torch.nn.functional.one_hot(tokens).float().log()).tolist() == tokens.tolist()
