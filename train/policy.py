"""A model as the learner runs it: micro-batches in, logprobs of their sampled tokens out."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch.distributed.tensor import DTensor

from train.config import TrainConfig
from train.logprobs import sampled_logprobs
from train.models import Model
from train.packing import FILLER, Cut, MicroBatch, cut_up, deal_cuts, lay_out
from train.preparation import prepare
from train.ranks import ALONE, Ranks, whole
from train.routing import RoutedPass, cut_where_routed_alike, shared_where_routed_alike
from train.samples import Sample
from train.sequence_parallel import Part, Team

CPU_MICRO_BATCH = 1024


class Policy(torch.nn.Module):
    def __init__(self, model: Model, config: TrainConfig, ranks: Ranks = ALONE) -> None:
        """Takes the model over. Its weights matter on the first rank alone."""
        super().__init__()
        self.model, self.config, self._ranks = model, config, ranks
        on_gpu = ranks.device.type == "cuda"
        self._dtype = getattr(torch, config.dtype or ("bfloat16" if on_gpu else "float32"))
        self.team = Team(config, ranks, getattr(model.config, "num_attention_heads", None))
        self._routers, self.shortcuts = prepare(self, model, config, ranks, self._dtype)
        if self.team.size > 1 and self.shortcuts.layout == "padded":
            obstacle = self.shortcuts.notices[0].partition(". ")[0]
            raise ValueError(
                f"train.sequence_parallel={self.team.size} cannot split padded rows, and "
                f"{obstacle}. Set train.sequence_parallel=1"
            )

    def micro_batches(self, samples: Sequence[Sample]) -> list[MicroBatch]:
        """This team's share."""
        return [self.laid_out(cut) for cut in self.dealt(samples)[self.team.index]]

    def dealt(self, samples: Sequence[Sample]) -> list[list[Cut]]:
        """For each team. All get equally many, since ranks gather weights together."""
        team, budget = self.team, self.config.micro_batch_tokens
        # A CPU gains nothing from more, and then computes logits twice and faults in more memory.
        is_lone_cpu = self._ranks.device.type == "cpu" and self._ranks.count == 1
        has_tree = self.shortcuts.layout == "tree"
        best_size = CPU_MICRO_BATCH if is_lone_cpu and has_tree else None

        def cut(samples: Sequence[Sample]) -> list[Cut]:
            return cut_up(samples, self.shortcuts.layout, budget, team.count, best_size)

        replays = self.config.replay_routing
        cuts = cut_where_routed_alike(samples, cut) if replays else cut(samples)
        return deal_cuts(cuts, team.count)

    def laid_out(self, cut: Cut) -> MicroBatch:
        layout = self.shortcuts.layout
        if not cut.samples:
            return FILLER
        if not self.config.replay_routing:
            return lay_out(cut.samples, layout)
        return shared_where_routed_alike(cut.samples, lambda own: [lay_out(own, layout)])[0]

    def routed(self, batch: MicroBatch) -> RoutedPass | None:
        """None if the config neither replays experts nor balances them."""
        asked = self.config.replay_routing, self.config.load_balancing_coef > 0
        part = self._part(batch)
        return RoutedPass(self.model, self._routers, batch, *asked, part) if any(asked) else None

    def logprobs(self, batch: MicroBatch, routed: RoutedPass | None = None) -> torch.Tensor:
        """Of the whole micro-batch, on every rank of the team."""
        own, part = self(batch, routed), self._part(batch)
        return part.total(own) if part else own

    def logprobs_and_entropies(
        self, batch: MicroBatch, routed: RoutedPass | None = None
    ) -> tuple[torch.Tensor, ...]:
        own, part = self(batch, routed, with_entropy=True), self._part(batch)
        return (part.total(own) if part else own).unbind(1)

    def forward(
        self, batch: MicroBatch, routed: RoutedPass | None = None, with_entropy: bool = False
    ) -> torch.Tensor:
        """Tokens that other ranks predict get 0. Without `routed`, a mixture routes by itself."""
        mixed = self._dtype != torch.float32
        autocast = torch.autocast(self._ranks.device.type, self._dtype, enabled=mixed)
        with autocast, routed.running() if routed else nullcontext():
            chunk_tokens = self.shortcuts.logit_chunk_tokens
            return sampled_logprobs(
                self.model, batch, chunk_tokens, self._part(batch), with_entropy
            )

    @contextmanager
    def as_served(self, served_dtype: torch.dtype) -> Iterator[None]:
        """Rounds the weights as the engines have them, so that passes compute on the same values.

        The float32 weights come back afterwards, for the optimiser to add small updates to.
        """
        dtype = served_dtype if self._dtype == torch.float32 else self._dtype
        originals = []
        for weight in self._unrounded_weights() if dtype != torch.float32 else ():
            if not torch.equal(rounded := weight.to(dtype), weight):
                originals.append((weight, weight.clone()))
                weight.copy_(rounded)
        try:
            yield
        finally:
            for weight, original in originals:
                weight.copy_(original)

    @torch.no_grad()
    def logprob_gaps(self, samples: Sequence[Sample]) -> list[float]:
        """Returns the mean gap to each short sample's sampler logprobs. Every team runs all."""
        logprobs = self.logprobs(lay_out(samples, self.shortcuts.layout)).cpu().numpy()
        ends = np.cumsum([len(sample.sampler_logprobs) for sample in samples])
        pairs = zip(samples, np.split(logprobs, ends[:-1]), strict=True)
        return [float(np.abs(own - sample.sampler_logprobs).mean()) for sample, own in pairs]

    def backward(self, loss: torch.Tensor) -> None:
        """Adds to the gradient of the sum of all teams' losses. FSDP would take their mean."""
        (loss * self._ranks.count).backward()

    def update(self, optimizer: torch.optim.Optimizer, max_grad_norm: float) -> float:
        """Returns the gradient's norm. If that is not finite, the weights stay as they were."""
        norm = whole(torch.nn.utils.clip_grad_norm_(self.parameters(), max_grad_norm)).item()
        if math.isfinite(norm):
            optimizer.step()
        optimizer.zero_grad()
        return norm

    def _part(self, batch: MicroBatch) -> Part | None:
        return None if batch is FILLER else self.team.part(batch.input_ids.size)

    def _unrounded_weights(self) -> list[torch.Tensor]:
        """Leaves out those that mixed precision rounds by itself, and so needs no copy of."""
        weights = {p for name, p in self.named_parameters() if ".lora_" not in name}
        if self._dtype != torch.float32:
            if self._ranks.count > 1:  # FSDP casts every weight. Autocast, only the linear ones.
                return []
            others = (m for m in self.modules() if not isinstance(m, torch.nn.Linear))
            weights &= {p for module in others for p in module.parameters(recurse=False)}
        return [w.data.to_local() if isinstance(w.data, DTensor) else w.data for w in weights]
