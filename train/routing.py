"""Routes a micro-batch as its sampler did, and measures how evenly it uses the experts.

Neither depends on the layout: sequences share a token only while they were routed alike, and each
sequence has a load-balancing loss of its own.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from train.models import Model
from train.packing import Cut, MicroBatch
from train.routers import Choice, Router, choice_of, wrapped
from train.samples import Sample
from train.sequence_parallel import Part

_running: ContextVar["RoutedPass | None"] = ContextVar("routed_pass", default=None)


class RoutedPass:
    """One forward pass. Tokens that came without experts take those that the trainer chooses.

    With a `part`, the team's ranks make the same calls, and each learns of the whole micro-batch.
    """

    def __init__(
        self,
        model: Model,
        routers: list[Router],
        batch: MicroBatch,
        replays: bool,
        balances: bool,
        part: Part | None = None,
    ) -> None:
        self._model, self._routers, self._batch = model, routers, batch
        self._replays, self._balances, self._part = replays, balances, part
        self._paths = list(_paths(batch))
        size = batch.input_ids.size
        experts = np.zeros((len(routers), size, routers[0].experts_per_token), np.int16)
        readers = np.zeros(size, np.int64)
        for sample, path in zip(batch.samples, self._paths, strict=True):
            if replays and sample.routing is not None:
                experts[:, path] = _at_routers(sample.routing[: len(path)], routers)
                readers[path] += 1
        self._experts = dict(zip(routers, self._own(experts, axis=1), strict=True))
        self._readers = self._own(readers)
        """How many replayed sequences hold each token."""
        self._differing = self._readers.new_zeros(())
        self._chosen: dict[Router, torch.Tensor] = {}
        self._logits: dict[Router, torch.Tensor] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _running.set(self)
        try:
            with self.routing(records=True):
                yield
        finally:
            _running.reset(token)

    def routing(self, records: bool) -> AbstractContextManager[None]:
        return wrapped(self._model, self._routers, partial(self._route, records))

    def counts(self) -> dict[str, int]:
        """Of pairs of a token and a layer. A shared token counts for each of its sequences."""
        layers = len(self._routers)
        counts = {
            "choices": layers * self._batch.unshared_tokens,
            "replayed": layers * int(self._total(self._readers.sum())),
            "rerouted": int(self._total(self._differing)),
        }
        return counts if self._replays else {}

    def balance_loss(self) -> torch.Tensor:
        """The Switch Transformer's loss for each sequence, as a mean over the layers.

        A sequence counts for as much as its sampled tokens do in the policy loss.
        """
        means = np.zeros((len(self._paths), self._batch.input_ids.size), np.float32)
        for row, path in enumerate(self._paths):
            means[row, path] = 1 / len(path)
        mean, losses = self._own(means), []
        for router, logits in self._logits.items():
            shares = logits.float() if router.gives_probabilities else logits.float().softmax(-1)
            used = torch.zeros_like(shares).scatter_(-1, self._chosen[router], 1)
            mean_used, mean_shares = self._total(torch.stack([mean @ used, mean @ shares]))
            losses.append(router.experts * (mean_used * mean_shares).sum(-1))
        weights = [sample.weight * len(sample.advantages) for sample in self._batch.samples]
        return torch.stack(losses).mean(0) @ mean.new_tensor(weights)

    def _route(
        self, records: bool, router: Router, forward: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        def choose(scores: torch.Tensor, own: torch.Tensor) -> Choice:
            chosen = torch.where(self._readers[:, None] > 0, self._experts[router], own)
            if records:
                differs = (chosen.sort().values != own.sort().values).any(-1)
                self._differing += (differs * self._readers).sum()
                self._chosen[router] = chosen
            return choice_of(scores, chosen)

        output = router.run(forward, choose, *args, **kwargs)
        if records and self._balances:
            self._logits[router] = router.logits(output)
        return output

    def _own(self, array: np.ndarray, axis: int = -1) -> torch.Tensor:
        """The entries for the tokens that this rank runs."""
        own = self._part.take(array, axis=axis) if self._part else array
        return torch.from_numpy(own).to(self._model.device)

    def _total(self, tensor: torch.Tensor) -> torch.Tensor:
        return self._part.total(tensor) if self._part else tensor


def checkpoint_contexts() -> tuple[AbstractContextManager[None], AbstractContextManager[None]]:
    """A layer that the backward pass computes again takes the experts of its forward pass."""
    routed = _running.get()
    return nullcontext(), routed.routing(records=False) if routed else nullcontext()


def shared_where_routed_alike(
    samples: Sequence[Sample], lay_out: Callable[[Sequence[Sample]], list[MicroBatch]]
) -> list[MicroBatch]:
    """Lays out stand-ins whose ids differ wherever their experts do, and restores the samples."""
    stand_ins, originals = _stand_ins(samples)
    return [
        replace(b, samples=[originals[id(s)] for s in b.samples], input_ids=b.input_ids >> 32)
        for b in lay_out(stand_ins)
    ]


def cut_where_routed_alike(
    samples: Sequence[Sample], cut_up: Callable[[Sequence[Sample]], list[Cut]]
) -> list[Cut]:
    """Cuts to the sizes that `shared_where_routed_alike` will give."""
    stand_ins, originals = _stand_ins(samples)
    return [Cut([originals[id(s)] for s in cut.samples], cut.size) for cut in cut_up(stand_ins)]


def _stand_ins(samples: Sequence[Sample]) -> tuple[list[Sample], dict[int, Sample]]:
    stand_ins = [replace(sample, tokens=_with_experts(sample)) for sample in samples]
    return stand_ins, dict(zip(map(id, stand_ins), samples, strict=True))


def _with_experts(sample: Sample) -> np.ndarray:
    """Each id, above a checksum of it and its experts. Packing sorts by those lower 32 bits."""
    sums = sample.tokens.astype(np.int64)
    if sample.routing is not None:
        rows = sample.routing[: len(sums)]
        sums[: len(rows)] = list(map(zlib.crc32, rows, sums[: len(rows)].tolist()))
    return sample.tokens.astype(np.int64) << 32 | sums


def _paths(batch: MicroBatch) -> Iterator[np.ndarray]:
    """The flat indices of each sample's tokens, up to the one that predicts its last."""
    ends = np.cumsum([len(sample.advantages) for sample in batch.samples])
    for sample, last in zip(batch.samples, batch.predictors[ends - 1], strict=True):
        if batch.subtree_ends is None:
            yield np.arange(last + 1 - np.flatnonzero(sample.sampled)[-1], last + 1)
        else:
            yield np.flatnonzero(batch.subtree_ends[: last + 1] > last)


def _at_routers(routing: np.ndarray, routers: list[Router]) -> np.ndarray:
    """[routers, tokens, experts]. An engine leaves zeros for layers that it did not capture."""
    _, layers, per_token = routing.shape
    last = routers[-1]
    if layers <= last.layer or per_token != last.experts_per_token:
        raise ValueError(
            f"a sequence's routing has {per_token} experts in each of {layers} layers, but "
            f"{last.name} chooses {last.experts_per_token}"
        )
    experts = routing[:, [router.layer for router in routers]].swapaxes(0, 1)
    if experts.max() >= last.experts or (experts[..., 1:] <= experts[..., :-1]).any():
        raise ValueError(
            f"a sequence's routing must list distinct experts below {last.experts}, in rising order"
        )
    return experts
