"""However a step is laid out, its gradient is the same."""

import copy
import random

import numpy as np
import pytest
import torch
from torch.nn.attention.flex_attention import create_block_mask
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.models import needs_gpus, random_model, reference_logprobs
from tests.train.groups import branching_groups, sampled_group, step_gradients
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.packing import lay_out, micro_batches
from train.policy import Policy
from train.ranks import ALONE, Ranks
from train.samples import Sample
from train.tree_attention import TokenTree, attend_by_blocks, attend_by_branches

ALGORITHMS = [
    AlgorithmConfig(),
    AlgorithmConfig(ratio="sequence", average="episodes"),
    AlgorithmConfig(loss="cispo", average="constant", constant_length=8, importance_cap=2),
]


def completions(prompt_length, count, length, seed=0):
    rng = np.random.default_rng(seed)
    prompt = rng.integers(128, size=prompt_length)
    sampled = np.arange(prompt_length + length) >= prompt_length
    rows = ([*prompt, index, *rng.integers(128, size=length - 1)] for index in range(count))
    return [Sample.shown(np.array(row), sampled) for row in rows]


@pytest.mark.parametrize("architecture", ["qwen3", "llama", "gpt2"])
@pytest.mark.parametrize("seed", range(6))
def test_gradients_agree_across_layouts_splits_and_chunks(architecture, seed):
    model, groups = random_model(architecture, tied=seed % 2 == 0), branching_groups(seed)
    rng = random.Random(seed)

    def step(**settings):
        config = TrainConfig(max_grad_norm=1e9, **settings)
        learner = Learner(copy.deepcopy(model), config, Objective(ALGORITHMS[seed % 3]))
        assert learner.policy.shortcuts.notices == ()
        return step_gradients(learner, groups)

    expected_metrics, expected = step(layout="padded", micro_batch_tokens=1)
    assert expected.abs().max() > 1e-2
    for layout in ("tree", "packed", "padded"):
        for budget in (rng.randint(20, 120), 10_000):
            chunk = rng.choice([7, 1024])
            metrics, found = step(
                layout=layout, micro_batch_tokens=budget, logit_chunk_tokens=chunk
            )
            torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
            assert metrics == pytest.approx(expected_metrics, abs=1e-4)


@pytest.mark.parametrize(
    ("layout", "sizes"), [("tree", [100 + 8 * 9] * 2), ("packed", [218] * 8), ("padded", [218] * 8)]
)
def test_a_tree_holds_each_prompt_once_and_budgets_are_kept(layout, sizes):
    samples = completions(100, 8, 10) + completions(100, 8, 10, seed=1)
    random.Random(0).shuffle(samples)
    assert [batch.input_ids.size for batch in micro_batches(samples, layout, 250)] == sizes


@pytest.mark.parametrize(
    ("prompt", "sizes"), [(10, [10 + 4 * 40] * 2), (100, [100 + 8 * 40])], ids=["short", "long"]
)
def test_a_micro_batch_ends_at_its_best_size_only_where_little_is_run_again(prompt, sizes):
    batches = micro_batches(completions(prompt, 8, 41), "tree", 1000, best_size=200)
    assert [batch.input_ids.size for batch in batches] == sizes


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        sizes = [leaf.numel() for leaf in tree_leaves(result) if torch.is_tensor(leaf)]
        self.size = max([self.size, *sizes])
        return result


def test_memory_holds_neither_the_rows_square_nor_all_logits():
    vocabulary, samples = 2000, completions(200, 16, 200)
    config = TrainConfig(logit_chunk_tokens=100)
    policy = Policy(random_model(vocab_size=vocabulary), config)
    (batch,) = policy.micro_batches(samples)
    kept = []

    def keep(tensor):
        kept.append(tensor.shape)
        return tensor

    with LargestTensor() as largest:
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            logprobs = policy(batch)
        logprobs.sum().backward()
    assert largest.size <= batch.input_ids.size * 64  # One hidden state for each token.
    assert {shape[0] for shape in kept if shape[-1:] == (vocabulary,)} <= {100, 64}
    assert kept.count((100, vocabulary)) <= 2


def test_activation_checkpointing_keeps_far_less():
    def kept(recomputes):
        policy = Policy(random_model(), TrainConfig(activation_checkpointing=recomputes))
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            policy(*policy.micro_batches(completions(200, 4, 10)))
        return sum(sizes)

    assert kept(True) < kept(False) / 4


@pytest.mark.parametrize(
    ("architecture", "settings", "layout", "notice"),
    [
        ("mistral", {"sliding_window": 8}, "tree", None),
        ("bloom", {}, "padded", "cannot take train.layout=tree"),
        ("mamba", {}, "padded", "cannot take train.layout=tree"),
        ("granite", {"logits_scaling": 4.0}, "tree", None),
        ("cohere", {"logit_scale": 0.25, "pad_token_id": 0}, "tree", None),
        ("gemma2", {"final_logit_softcapping": 2.0, "head_dim": 32}, "tree", None),
    ],
)
def test_other_architectures_stay_exact(architecture, settings, layout, notice):
    model = random_model(architecture, **settings)
    group = sampled_group(model, [1, 0, 0])
    learner = Learner(model, TrainConfig(), Objective(AlgorithmConfig()))
    shortcuts = learner.policy.shortcuts
    assert shortcuts.layout == layout
    assert [notice in text for text in shortcuts.notices] == [True] * bool(notice)
    assert learner.step([group])["logprob/mismatch_max"] < 1e-4


def test_logits_that_a_model_changes_in_its_own_way_are_not_chunked():
    model = random_model()
    model.register_forward_hook(lambda _, __, output: type(output)(logits=output.logits * 3))
    policy, (sample,) = Policy(model, TrainConfig()), completions(5, 1, 5)
    assert "not computed in chunks" in policy.shortcuts.notices[0]
    expected = reference_logprobs(model, sample.tokens.tolist(), 1.0)[5:]
    assert policy(*policy.micro_batches([sample])).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore:flex_attention called without torch.compile")
def test_flex_attention_gets_the_same_tree():
    samples = completions(300, 3, 150) + completions(140, 2, 200, seed=1)
    ends = lay_out(samples, "tree").subtree_ends
    tree = TokenTree(ends, torch.device("cpu"))
    ours = tree.block_mask
    torchs = create_block_mask(ours.mask_mod, None, None, *ours.seq_lengths, device="cpu")
    assert ours.full_kv_num_blocks.sum() > 0
    for table in ("kv_num_blocks", "kv_indices", "full_kv_num_blocks", "full_kv_indices"):
        torch.testing.assert_close(getattr(ours, table), getattr(torchs, table))

    torch.manual_seed(0)
    inputs = [torch.randn(1, heads, len(ends), 16) for heads in (4, 2, 2)]
    expected = attend_by_branches(*inputs, tree, 0.3)
    torch.testing.assert_close(attend_by_blocks(*inputs, tree, 0.3), expected)


@needs_gpus(1)
@pytest.mark.parametrize("architecture", ["qwen3", "llama", "gpt2"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("bfloat16", 0.1)])
def test_flex_attention_on_a_gpu_gives_the_cpus_gradient(architecture, dtype, tolerance):
    groups = [group for seed in range(8) for group in branching_groups(seed)]

    def gradient(ranks, **settings):
        config, objective = TrainConfig(**settings), Objective(AlgorithmConfig(importance_cap=2))
        learner = Learner(random_model(architecture), config, objective, ranks)
        return step_gradients(learner, groups)[1].cpu()

    expected = gradient(ALONE, layout="padded")
    found = gradient(Ranks(torch.device("cuda:0")), dtype=dtype, micro_batch_tokens=500)
    assert (found - expected).norm() < tolerance * expected.norm()
