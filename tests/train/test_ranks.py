"""Two real ranks over gloo, against one rank on its own."""

import shutil

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict
from transformers import AutoModelForCausalLM

from tests.models import random_model
from tests.train.groups import branching_groups, step_gradients, step_metrics
from tests.train.mixtures import arbitrary_experts, mixture, with_routing
from tests.train.rank_processes import real_ranks
from tests.train.test_offload import SETTINGS, check_offloaded_optimizer, check_round_trips
from train.checkpoint import load_checkpoint, save_checkpoint
from train.config import AlgorithmConfig, TrainConfig, WarmStartConfig
from train.learner import Learner
from train.loss import Objective
from train.models import blank_on_others
from train.packing import FILLER, deal, micro_batches
from train.policy import Policy
from train.ranks import ALONE
from train.vocabulary_blocks import BLOCK
from train.warm_start import warm_start
from train.weights import plain_model

GRPO, WITH_KL = AlgorithmConfig(), AlgorithmConfig(kl_coef=0.1, importance_cap=2)


@pytest.fixture(scope="module")
def on_two_ranks():
    with real_ranks(2) as call:
        yield call


def new_learner(ranks, settings, algorithm=GRPO, architecture="qwen3"):
    # The vocabulary is odd, so that shards are unequal.
    model = blank_on_others(lambda: random_model(architecture, tied=True, vocab_size=129), ranks)
    return Learner(model, TrainConfig(**settings), Objective(algorithm), ranks)


def one_step(ranks, groups, settings, *args):
    return step_gradients(new_learner(ranks, {"max_grad_norm": 1e9} | settings, *args), groups)


@pytest.mark.parametrize("architecture", ["qwen3", "llama", "gpt2"])
@pytest.mark.parametrize(
    ("seed", "settings"),
    [
        (0, {}),
        (1, {"micro_batch_tokens": 60, "activation_checkpointing": True, "logit_chunk_tokens": 7}),
        (3, {"micro_batch_tokens": 60, "activation_checkpointing": True, "lora_rank": 3}),
        (2, {"micro_batch_tokens": 1, "layout": "padded"}),
    ],
)
def test_gradients_agree_across_rank_counts(on_two_ranks, architecture, seed, settings):
    groups, adapter = branching_groups(seed), {"lora_rank": settings.get("lora_rank")}
    expected_metrics, expected = one_step(ALONE, groups, adapter, GRPO, architecture)
    metrics, found = on_two_ranks(one_step, groups, settings, GRPO, architecture)
    assert expected.abs().max() > 1e-2
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    assert metrics == pytest.approx(expected_metrics, abs=1e-4)


def routed_step(ranks, groups, family, settings):
    model = blank_on_others(lambda: mixture(family), ranks)
    config = TrainConfig(
        replay_routing=True, load_balancing_coef=0.1, max_grad_norm=1e9, **settings
    )
    return step_gradients(Learner(model, config, Objective(GRPO), ranks), groups)


@pytest.mark.parametrize(("family", "lora_rank"), [("glm4_moe", None), ("qwen3_next", 2)])
def test_replayed_and_balanced_experts_agree_across_rank_counts(on_two_ranks, family, lora_rank):
    groups = with_routing(branching_groups(1), arbitrary_experts(mixture(family)))
    expected_metrics, expected = routed_step(ALONE, groups, family, {"lora_rank": lora_rank})
    settings = {"lora_rank": lora_rank, "micro_batch_tokens": 90, "activation_checkpointing": True}
    metrics, found = on_two_ranks(routed_step, groups, family, settings)
    assert expected.abs().max() > 1e-2
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)
    assert metrics == pytest.approx(expected_metrics, abs=1e-4)


def refusal_of_replay(ranks):
    with pytest.raises(ValueError) as refused:
        new_learner(ranks, {"replay_routing": True})
    return str(refused.value)


def test_every_rank_refuses_a_model_that_cannot_be_replayed(on_two_ranks):
    assert "names no router" in on_two_ranks(refusal_of_replay)


def test_a_rank_without_work_adds_nothing(on_two_ranks):
    lone = {"tokens": [[1, 2, 3]], "masks": [[-100, 2, 3]], "scores": [0.0]}
    lone |= {"inference_logprobs": [[1.0, -4.0, -4.0]], "advantages": [[0.0, 1.0, 1.0]]}
    torch.testing.assert_close(on_two_ranks(one_step, [lone], {}), one_step(ALONE, [lone], {}))


def test_mixed_precision_is_near_float32(on_two_ranks):
    groups, smooth = branching_groups(0), AlgorithmConfig(importance_cap=2)
    mixed = {"dtype": "bfloat16", "activation_checkpointing": True}
    _, exact = one_step(ALONE, groups, {}, smooth)
    for _, found in (
        one_step(ALONE, groups, mixed, smooth),
        on_two_ranks(one_step, groups, mixed, smooth),
    ):
        assert found.dtype == torch.float32
        assert 1e-4 < (found - exact).norm() / exact.norm() < 0.1


def served_in_bfloat16(ranks, groups):
    learner = new_learner(ranks, {})
    gaps = learner.policy.logprob_gaps(learner.objective.samples(groups))
    return gaps, learner.step(groups, torch.bfloat16)["logprob/mismatch_mean"]


def test_sharded_weights_are_rounded_as_served_too(on_two_ranks):
    groups = branching_groups(0)
    gaps, mismatch = served_in_bfloat16(ALONE, groups)
    sharded_gaps, sharded_mismatch = on_two_ranks(served_in_bfloat16, groups)
    assert [*sharded_gaps, sharded_mismatch] == pytest.approx([*gaps, mismatch], abs=1e-5)


def steps_from_shares(ranks, groups):
    """The metrics of two steps from the whole batch, and of two from the first rank's deal."""
    settings = {"micro_batch_tokens": 60, "minibatches": 2, "lr": 1e-2}
    whole, dealt = new_learner(ranks, settings), new_learner(ranks, settings)
    shares = ranks.from_first(dealt.deal(groups) if ranks.first else None)
    own = shares[ranks.index]
    return [whole.step(groups) for _ in range(2)], [dealt.step_on(own) for _ in range(2)]


def test_a_step_on_the_first_ranks_deal_is_exactly_a_step_on_the_whole_batch(on_two_ranks):
    whole, dealt = on_two_ranks(steps_from_shares, branching_groups(0))
    assert whole == dealt and whole[0] != whole[1]


@pytest.mark.parametrize("layout", ["tree", "packed", "padded"])
@pytest.mark.parametrize("replays", [False, True])
def test_a_cut_knows_the_size_of_its_micro_batch(layout, replays):
    model = mixture("glm4_moe")
    groups = with_routing(branching_groups(1), arbitrary_experts(model))
    config = TrainConfig(layout=layout, replay_routing=replays, micro_batch_tokens=150)
    policy = Policy(model, config)
    (cuts,) = policy.dealt(Objective(GRPO).samples(groups))
    assert [cut.size for cut in cuts] == [policy.laid_out(cut).input_ids.size for cut in cuts]
    assert max(len(cut.samples) for cut in cuts) > 1


def test_ranks_get_equally_many_micro_batches_of_like_size():
    samples = Objective(GRPO).samples([g for seed in range(20) for g in branching_groups(seed)])
    hands = deal(micro_batches(samples, "tree", 1000, ranks=3), 3)
    assert len({len(hand) for hand in hands}) == 1
    loads = [sum(batch.input_ids.size for batch in hand) for hand in hands]
    assert max(loads) < 1.2 * min(loads)
    dealt = [s for hand in hands for batch in hand if batch is not FILLER for s in batch.samples]
    assert sorted(map(id, dealt)) == sorted(map(id, samples))


def weights_after_a_step(learner):
    metrics = step_metrics(learner, branching_groups(5))
    return metrics, plain_model(learner.model, learner.ranks).state_dict()


def train_and_save(ranks, folder, settings):
    learner = new_learner(ranks, settings, WITH_KL)
    learner.step(branching_groups(4))
    save_checkpoint(learner, folder / f"node-{ranks.index}")
    return weights_after_a_step(learner)


def resume(ranks, folder, settings):
    folder = folder if ranks.first else folder / "not-on-this-node"
    learner = load_checkpoint(folder, TrainConfig(**settings), Objective(WITH_KL), ranks)
    return weights_after_a_step(learner)


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("saved_by", [1, 2])
def test_a_checkpoint_reopens_under_another_rank_count(on_two_ranks, tmp_path, saved_by, settings):
    def alone(function, *args):
        return function(ALONE, *args)

    settings = settings | {"lr": 1e-3, "minibatches": 2, "lora_lr_factor": 1}
    saver, loader = (alone, on_two_ranks) if saved_by == 1 else (on_two_ranks, alone)
    expected_metrics, expected = saver(train_and_save, tmp_path, settings)
    for node in list(tmp_path.iterdir()):
        shutil.copytree(node, tmp_path / "joined", dirs_exist_ok=True)
    metrics, found = loader(resume, tmp_path / "joined", settings)
    assert metrics["train/kl"] > 1e-4
    assert metrics == pytest.approx(expected_metrics, abs=1e-4)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    opened = AutoModelForCausalLM.from_pretrained(tmp_path / "joined" / "model")
    assert opened.lm_head.weight is opened.model.embed_tokens.weight


def resume_without_kl(ranks, folder):
    return weights_after_a_step(
        load_checkpoint(folder, TrainConfig(lr=1e-3), Objective(GRPO), ranks)
    )


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_checkpoint_in_the_first_format_still_opens(on_two_ranks, tmp_path):
    learner = new_learner(ALONE, {"lr": 1e-3})
    learner.step(branching_groups(4))
    learner.model.save_pretrained(tmp_path / "model")
    state = get_optimizer_state_dict(learner.model, learner.optimizer)
    dcp.save(state, checkpoint_id=tmp_path / "optimizer")
    (tmp_path / "learner.json").write_text('{"version": 1}')
    found = on_two_ranks(resume_without_kl, tmp_path)
    torch.testing.assert_close(found, weights_after_a_step(learner), atol=1e-5, rtol=1e-5)


def warmed(ranks):
    settings = TrainConfig(offload_optimizer=ranks.count > 1)
    policy = Policy(blank_on_others(random_model, ranks), settings, ranks)
    config = WarmStartConfig(teacher="unused:unused", batch_size=3, lr=1e-4)
    losses = list(warm_start(policy, branching_groups(0)[0], config))
    return torch.tensor(ranks.gather(losses)).sum(0), plain_model(policy.model, ranks).state_dict()


def test_a_warm_start_is_the_same_on_two_ranks(on_two_ranks):
    torch.testing.assert_close(on_two_ranks(warmed), warmed(ALONE), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("settings", SETTINGS)
def test_shards_go_to_the_host_and_back(on_two_ranks, settings):
    on_two_ranks(check_round_trips, settings)


def test_an_offloaded_optimiser_gives_the_same_shards(on_two_ranks):
    on_two_ranks(check_offloaded_optimizer)


def step_with_longrope(ranks):
    rope = {"rope_type": "longrope", "rope_theta": 1e4, "original_max_position_embeddings": 128}
    rope |= {"short_factor": [1.0] * 16, "long_factor": [4.0] * 16, "factor": 4.0}
    model = blank_on_others(lambda: random_model(rope_parameters=rope), ranks)
    learner = Learner(model, TrainConfig(), Objective(GRPO), ranks)
    return step_gradients(learner, branching_groups(0))[1]


def test_ranks_take_a_model_whose_buffers_a_pass_replaces(on_two_ranks):
    torch.testing.assert_close(on_two_ranks(step_with_longrope), step_with_longrope(ALONE))


def blocked_step(ranks, groups):
    model = blank_on_others(lambda: random_model(tied=True, vocab_size=BLOCK + 9), ranks)
    config = TrainConfig(max_grad_norm=1e9, logit_chunk_tokens=20)
    return step_gradients(Learner(model, config, Objective(GRPO), ranks), groups)[1]


def test_blocks_of_a_sharded_head_give_the_same_gradient(on_two_ranks):
    groups = branching_groups(0)
    found = on_two_ranks(blocked_step, groups)
    torch.testing.assert_close(found, blocked_step(ALONE, groups), atol=1e-5, rtol=0)
