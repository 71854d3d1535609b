"""Measures the most that the real learner holds in a step, on real tensors or on fake ones."""

import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import Model, blank_model
from train.pretrained.description import ModelDescription, Settings
from train.ranks import Ranks
from train.samples import Sample
from train.shortcuts import RECURRENT_LAYERS, Shortcuts

aten = torch.ops.aten


class Peak(TorchDispatchMode):
    """Counts each storage from the operator that returns it until it is freed or resized."""

    def __init__(self, fake: bool) -> None:
        super().__init__()
        self.now = self.most = 0
        self._fake, self._sizes, self._on_host = fake, dict[int, int](), set[int]()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if DTensor in types:
            return NotImplemented  # It comes back here as operators on the local shards.
        if self._fake and func is aten.equal.default:  # Asked of a weight and its rounded copy.
            return args[0].dtype == args[1].dtype
        if self._fake and func is aten._local_scalar_dense.default:
            return 1.0 if args[0].is_floating_point() else 1
        if self._fake and func is aten._grouped_mm.default:  # Its fake form refuses float32.
            func = _grouped_product
        result = func(*args, **kwargs or {})
        for tensor in tree_leaves(result):
            self.add(tensor)
        return result

    def add(self, tensor: Any) -> None:
        tensor = tensor._local_tensor if isinstance(tensor, DTensor) else tensor
        if isinstance(tensor, torch.Tensor) and tensor.device.type == "cpu":
            self.count(tensor.untyped_storage())

    def count(self, storage: torch.UntypedStorage) -> None:
        if (key := id(storage)) in self._on_host:
            return
        if key not in self._sizes:
            weakref.finalize(storage, self._forget, key)
        self.now += storage.nbytes() - self._sizes.get(key, 0)
        self._sizes[key], self.most = storage.nbytes(), max(self.most, self.now)

    def leave_out(self, tensor: Any) -> None:
        """One that would be in host memory, and that lasts."""
        local = tensor._local_tensor if isinstance(tensor, DTensor) else tensor
        self._on_host.add(key := id(local.untyped_storage()))
        self._forget(key)

    def _forget(self, key: int) -> None:
        self.now -= self._sizes.pop(key, 0)


def step_peak(learner: Learner, tokens: int, fake: bool = False) -> int:
    """Of an update whose last micro-batch is one sequence of `tokens`, nearly all sampled."""
    policy, peak, resize = learner.policy, Peak(fake), torch.UntypedStorage.resize_

    def resized(storage: torch.UntypedStorage, size: int) -> None:  # This is how FSDP frees.
        resize(storage, size)
        peak.count(storage)

    def add_gradients() -> None:
        for parameter in filter(lambda each: each.requires_grad, policy.parameters()):
            parameter.grad = torch.zeros_like(parameter)

    sample = Sample.shown(np.arange(tokens + 1) % 100, np.arange(tokens + 1) > 0)
    for held in filter(None, (policy, learner.reference)):
        for tensor in (*held.parameters(), *held.buffers()):
            peak.add(tensor)
    # The estimate is for whole logits, which a GPU always holds and a CPU for an entropy term.
    whole_logits = patch("train.logprobs.suits_blocks", return_value=False)
    with peak, whole_logits, patch.object(torch.UntypedStorage, "resize_", resized):
        add_gradients()
        policy.update(learner.optimizer, 1.0)  # The optimiser makes its state.
        if learner.config.offload_optimizer:
            for tensor in tree_leaves([*learner.optimizer.state.values()]):
                peak.leave_out(tensor)
        peak.most = 0
        add_gradients()  # As the micro-batch before would have left them.
        with policy.as_served(getattr(torch, learner.config.compute_dtype)):
            policy.backward(policy(policy.micro_batches([sample])[0]).sum())
        policy.update(learner.optimizer, 1.0)
    return peak.most


def fake_peak(settings: Settings, config: TrainConfig, tokens: int, kl_coef: float = 0) -> int:
    """The peak of the first rank, with no memory behind its tensors and no peers behind it."""
    text = ModelDescription(settings).text_config()
    recurs = RECURRENT_LAYERS & set(getattr(text, "layer_types", None) or ())
    shortcuts = Shortcuts("padded" if recurs else "tree", config.logit_chunk_tokens, ())
    with ExitStack() as stack:
        ranks = stack.enter_context(_fake_ranks(config.ranks))
        # These read the values of tensors, which fake ones lack.
        stack.enter_context(patch("train.preparation.find_shortcuts", return_value=shortcuts))
        stack.enter_context(patch("train.tree_attention.attend_by_branches", _fused_attention))
        stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True))
        # peft moves each new adapter, and a fake parameter cannot be moved.
        stack.enter_context(patch("torch.nn.Module._apply", lambda module, *_, **__: module))
        model: Model = blank_model(text)
        reference = blank_model(text) if kl_coef else None
        objective = Objective(AlgorithmConfig(kl_coef=kl_coef))
        return step_peak(Learner(model, config, objective, ranks, reference), tokens, fake=True)


def _grouped_product(left: Any, right: Any, offsets: Any, *_: Any) -> torch.Tensor:
    groups = [len(offsets)] if right.ndim == 2 else []
    return left.new_empty(*groups, left.shape[0], right.shape[-1])


def _fused_attention(query: Any, key: Any, value: Any, *_: Any) -> torch.Tensor:
    """Holds what FlexAttention holds on a GPU: its inputs, its output and a sum for each row."""
    size = value.shape[3]
    value = torch.nn.functional.pad(value, (0, query.shape[3] - size))
    attend = aten._scaled_dot_product_flash_attention_for_cpu
    return attend(query, key, value, 0.0, True)[0][..., :size]


@contextmanager
def _fake_ranks(count: int) -> Iterator[Ranks]:
    from torch.testing._internal.distributed.fake_pg import FakeStore

    ranks = Ranks(torch.device("cpu"), 0, count)
    if count == 1:
        yield ranks
        return
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=count)
    try:
        with (
            patch.object(Ranks, "from_first", lambda _, value: value),
            patch("train.ranks.init_device_mesh", return_value=init_device_mesh("cpu", (count,))),
        ):
            yield ranks
    finally:
        dist.destroy_process_group()
