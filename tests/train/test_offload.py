"""A learner's state in host memory: all of it between steps, or the optimiser's throughout."""

import gc
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.tensor import DTensor
from torch.multiprocessing.reductions import StorageWeakRef

from tests.models import needs_gpus, random_model
from tests.train.groups import branching_groups
from tests.train.rank_processes import real_ranks
from train import optimizer
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import blank_on_others
from train.optimizer import MOMENTS, move_state, new_optimizer, set_state
from train.ranks import ALONE, Ranks
from train.residence import Residence

GPU = torch.device("cuda", 0)
SETTINGS = [{}, {"lora_rank": 3}, {"offload_optimizer": True}]


def new_learner(ranks, **settings):
    model = blank_on_others(lambda: random_model(tied=True, vocab_size=129), ranks)
    config = TrainConfig(lr=1e-2, weight_decay=0.1, **settings)
    return Learner(model, config, Objective(AlgorithmConfig(kl_coef=0.1)), ranks)


def held(learner):
    """This rank's part of every tensor, with the optimiser's last."""
    policies = filter(None, (learner.policy, learner.reference))
    tensors = [t for policy in policies for t in (*policy.parameters(), *policy.buffers())]
    tensors += [t for state in learner.optimizer.state.values() for t in state.values()]
    return [t._local_tensor if isinstance(t, DTensor) else t for t in tensors]


def assert_same_step(learner, other, seed):
    assert learner.step(branching_groups(seed)) == other.step(branching_groups(seed))
    torch.testing.assert_close(held(learner), held(other), atol=0, rtol=0)


@contextmanager
def frees_what_it_held(learner):
    storages = [StorageWeakRef(tensor.untyped_storage()) for tensor in held(learner)]
    yield
    offloaded = 3 * len(learner.optimizer.state) if learner.config.offload_optimizer else 0
    assert sum(not storage.expired() for storage in storages) == offloaded


def check_round_trips(ranks, settings):
    moved, unmoved = new_learner(ranks, **settings), new_learner(ranks, **settings)
    for seed in range(2):
        for move in (moved.to_host, moved.to_device):
            with frees_what_it_held(moved):
                move()
            addresses = [tensor.data_ptr() for tensor in held(moved)]
            move()
            assert [tensor.data_ptr() for tensor in held(moved)] == addresses
        assert_same_step(moved, unmoved, seed)
    assert moved.model.lm_head.weight is moved.model.model.embed_tokens.weight
    moved.to_host()
    with pytest.raises(RuntimeError, match="call to_device"):
        moved.step(branching_groups(0))
    moved.to_device()
    assert_same_step(moved, unmoved, 2)


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_round_trip_frees_the_old_memory_and_changes_no_step(settings):
    check_round_trips(ALONE, settings)


def test_a_learner_that_ran_out_of_memory_on_its_way_back_can_leave_again():
    moved, unmoved = new_learner(ALONE), new_learner(ALONE)
    moved.to_host()
    full = mock.patch("train.residence.move_state", side_effect=torch.OutOfMemoryError)
    with full, pytest.raises(torch.OutOfMemoryError):
        moved.to_device()
    with frees_what_it_held(moved):
        moved.to_host()
    moved.to_device()
    assert_same_step(moved, unmoved, 0)


def check_offloaded_optimizer(ranks):
    offloaded, fused = new_learner(ranks, offload_optimizer=True), new_learner(ranks)
    assert type(offloaded.optimizer) is not type(fused.optimizer)
    with mock.patch.object(optimizer, "PIECE", 1024):
        for seed in range(2):
            assert_same_step(offloaded, fused, seed)
        for own, other in zip(offloaded.model.parameters(), fused.model.parameters(), strict=True):
            for moment in map(offloaded.optimizer.state[own].get, MOMENTS):
                assert getattr(moment, "placements", None) == getattr(own, "placements", None)
            state = offloaded.optimizer.state.pop(own)
            set_state(offloaded.optimizer, own, fused.optimizer.state.pop(other))
            set_state(fused.optimizer, other, state)
        assert_same_step(offloaded, fused, 2)


def test_an_offloaded_optimiser_gives_the_same_bits_and_takes_restored_state():
    check_offloaded_optimizer(ALONE)


def test_an_offloaded_optimiser_takes_a_transposed_weight_and_one_without_a_gradient():
    def trained(offload):
        weight, unused = (torch.nn.Parameter(torch.arange(64.0).view(4, 16).T) for _ in range(2))
        adamw = new_optimizer([weight, unused], offload)
        moments = {key: torch.arange(64.0).view(16, 4) for key in MOMENTS}
        set_state(adamw, weight, {"step": torch.ones(()), **moments})
        weight.sin().sum().backward()
        adamw.step()
        return weight, unused, adamw.state[weight], len(adamw.state)

    torch.testing.assert_close(trained(True), trained(False), atol=0, rtol=0)


def devices(tensors):
    return {tensor.device.type for tensor in tensors}


def test_fake_cuda_tensors_go_to_the_host_and_back():
    # The mode lists its tensors by weak references, which would stop torch from swapping them.
    with FakeTensorMode(), mock.patch("weakref.getweakrefs", return_value=[]):
        module = torch.nn.Module()
        module.weight = module.tied = torch.nn.Parameter(torch.ones(4, device=GPU))
        module.register_buffer("buffer", torch.ones(4, device=GPU))
        module.cached, module.of_the_host = torch.ones(4, device=GPU), torch.ones(4)
        adamw = torch.optim.AdamW([module.weight])
        adamw.state[module.weight] = {key: torch.ones(4, device=GPU) for key in ("step", *MOMENTS)}
        residence = Residence(module, adamw, GPU)
        for place, device in (("host", ALONE.device), ("device", GPU)):
            residence.move_to(place)
            state = adamw.state[module.weight].values()
            assert len(state) == 3 and module.tied is module.weight
            assert devices([module.weight, module.buffer, module.cached, *state]) == {device.type}
        assert devices([module.of_the_host]) == {"cpu"}


@pytest.mark.parametrize(("offload", "home"), [(True, "cpu"), (None, "meta")])
def test_restored_state_goes_where_the_optimiser_keeps_it(offload, home):
    weight = torch.nn.Parameter(torch.ones(4, device="meta"))
    adamw = new_optimizer([weight], offload)
    set_state(adamw, weight, {"step": torch.ones(()), **dict.fromkeys(MOMENTS, torch.ones(4))})
    move_state(adamw, weight.device)
    assert devices(adamw.state[weight].values()) == {home}


def check_the_gpu_is_left_empty(ranks, settings):
    gc.collect()
    before = torch.cuda.memory_allocated()
    learner = new_learner(ranks, **settings)
    for seed in range(2):
        learner.to_device()
        assert not learner.step(branching_groups(seed))["train/skipped"]
        assert torch.cuda.memory_allocated() > before
        learner.to_host()
        assert devices(held(learner)) == {"cpu"}
        assert torch.cuda.memory_allocated() <= before
        assert before or not torch.cuda.memory_reserved()


@needs_gpus(1)
@pytest.mark.parametrize("settings", SETTINGS)
def test_a_learner_on_the_host_leaves_the_gpu_empty(settings):
    check_the_gpu_is_left_empty(Ranks(GPU), settings)


@needs_gpus(2)
def test_shards_on_the_host_leave_both_gpus_empty():
    with real_ranks(2, on_gpus=True) as on_gpus:
        for settings in SETTINGS:
            on_gpus(check_the_gpu_is_left_empty, settings)


@needs_gpus(1)
def test_offloaded_moments_are_pinned_and_give_the_same_bits_on_a_gpu():
    def trained(offload):
        weight = torch.nn.Parameter(torch.linspace(0, 9, optimizer.PIECE + 5, device=GPU))
        adamw = new_optimizer([weight], offload)
        for _ in range(3):
            weight.sin().sum().backward()
            adamw.step()
        return [weight, *map(adamw.state[weight].get, MOMENTS)]

    offloaded = trained(True)
    assert all(moment.is_pinned() for moment in offloaded[1:])
    torch.testing.assert_close(offloaded, trained(False), atol=0, rtol=0, check_device=False)
