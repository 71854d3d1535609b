"""Takes steps. A step is `epochs` passes over its groups, each of `minibatches` updates."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from statistics import fmean

import torch

from train.config import TrainConfig
from train.lora import adapted_layers, adapter_off, add_adapter
from train.loss import Objective
from train.models import Model, blank_on_others
from train.optimizer import new_optimizer
from train.packing import FILLER, Cut
from train.policy import Policy
from train.ranks import ALONE, Ranks
from train.residence import Residence, release_cached_memory
from train.samples import Group, Sample, fresh_gap_metrics
from train.schedule import learning_rate
from train.tally import Pass, Tally

_MEANS = {
    "kl": "train/kl",
    "teacher_kl": "train/teacher_kl",
    "entropy": "train/entropy",
    "masked": "train/masked_share",
}
"""The measures that only some objectives take, and the metric of each one's mean."""

Update = list[tuple[Cut, bool]]
"""A team's micro-batches in one update, and whether each has a gradient."""


class Learner:
    def __init__(
        self,
        model: Model,
        config: TrainConfig,
        objective: Objective,
        ranks: Ranks = ALONE,
        reference: Model | None = None,
    ) -> None:
        """A KL term is measured from `reference`, or else from the model as it is now."""
        self.model, self.config, self.objective, self.ranks = model, config, objective, ranks
        self.version = 0
        """The policy version: how many steps these weights have taken."""
        self.passes = 0
        """Counts micro-batches, which shows that a long step is getting on."""
        self.reference: Policy | None = None
        """With an adapter there is none: the model without it serves."""
        if config.lora_rank:
            if not adapted_layers(model):
                add_adapter(model, config)
        elif objective.algorithm.kl_coef:
            reference = reference or blank_on_others(lambda: copy.deepcopy(model), ranks)
            self.reference = Policy(reference.requires_grad_(False), config, ranks)
        self.policy = Policy(model, config, ranks)
        self.notices = list(self.policy.shortcuts.notices)
        self._has_lacked_routing = False
        self.optimizer = new_optimizer(model.parameters(), config.offload_optimizer)
        policies = torch.nn.ModuleList(filter(None, (self.policy, self.reference)))
        self._residence = Residence(policies, self.optimizer, ranks.device)
        for policy in policies:  # Ahead of FSDP's hook, which gathers the weights.
            policy.register_forward_pre_hook(self._residence.refuse_if_away, prepend=True)

    def to_host(self) -> None:
        """Leaves the device to the engines. Each rank moves its own shards, and waits for none."""
        self._residence.move_to("host")
        release_cached_memory(self.ranks.device)

    def to_device(self) -> None:
        self._residence.move_to("device")

    def step(
        self, groups: Sequence[Group], served_dtype: torch.dtype = torch.float32
    ) -> dict[str, float]:
        """Every rank is given all the groups, and picks its own share of them."""
        return self.step_on(self.deal(groups)[self.policy.team.index], served_dtype)

    def deal(self, groups: Sequence[Group]) -> list[list[Update]]:
        """Returns each team's share of a step. A rank can do this alone."""
        count = self.config.minibatches
        parts = (self.objective.samples(groups[start::count]) for start in range(count))
        if not (updates := [self._deal_update(samples) for samples in parts if samples]):
            raise ValueError("the batch has no sampled tokens")
        return [list(share) for share in zip(*updates, strict=True)]

    def step_on(
        self, share: Sequence[Update], served_dtype: torch.dtype = torch.float32
    ) -> dict[str, float]:
        """Every rank is given its team's share from `deal`."""
        config = self.config
        with self._as_served(served_dtype):
            updates = [self._passes(update, first=update is share[0]) for update in share]

        lr = learning_rate(config, self.version)
        for settings in self.optimizer.param_groups:
            # Set at each step, so that the config wins over what a checkpoint restored.
            settings.update(lr=lr, betas=config.betas, weight_decay=config.weight_decay)
        tally, norms = Tally(self.version), []
        for passes in updates * config.epochs:
            with self.policy.as_served(served_dtype):
                self._add_gradients(passes, tally)
            norms.append(self.policy.update(self.optimizer, config.max_grad_norm))
        self.version += 1

        tally.join(self.ranks)
        sums = tally.sums
        metrics = {
            "train/loss": sums["loss"] / len(norms),
            "train/clip_fraction": sums["clipped"] / sums["tokens"],
            "train/sampled_tokens": int(sums["tokens"]) // config.epochs,
            # A padded batch runs more tokens than it has, and saves none.
            "train/tokens_saved_share": max(0.0, 1 - sums["run"] / sums["unshared"]),
            "train/grad_norm": fmean(norms),
            "train/lr": lr,
            "train/skipped": sum(not math.isfinite(norm) for norm in norms),
            "logprob/mismatch_mean": sums["gap"] / sums["tokens"],
            "logprob/mismatch_max": tally.max_gap,
            **fresh_gap_metrics(
                sums["fresh_gap"] / config.epochs, int(sums["fresh"]) // config.epochs
            ),
        }
        metrics |= {name: sums[key] / sums["tokens"] for key, name in _MEANS.items() if key in sums}
        if config.load_balancing_coef:
            metrics["routing/balance_loss"] = sums["balance"] / len(norms)
        return metrics | (self._replay_metrics(sums) if config.replay_routing else {})

    def _replay_metrics(self, sums: dict[str, float]) -> dict[str, float]:
        replayed = sums["replayed"]
        if replayed < sums["choices"] and not self._has_lacked_routing:
            self._has_lacked_routing = True
            self.notices.append(
                f"Some sequences of step {self.version} have no `routing` in their overrides, so "
                "the trainer chose their experts. See routing/replayed_share."
            )
        mismatch = {"routing/mismatch_share": sums["rerouted"] / replayed} if replayed else {}
        return {"routing/replayed_share": replayed / sums["choices"], **mismatch}

    @contextmanager
    def _as_served(self, dtype: torch.dtype) -> Iterator[None]:
        with ExitStack() as stack:
            for policy in filter(None, (self.policy, self.reference)):
                stack.enter_context(policy.as_served(dtype))
            yield

    def _deal_update(self, samples: Sequence[Sample]) -> list[Update]:
        updates: list[Update] = [[] for _ in range(self.policy.team.count)]
        # Samples without a gradient still run forward, since their logprob gap counts.
        for learns in (True, False):
            chosen = [s for s in samples if self._has_gradient(s) == learns]
            for update, cuts in zip(updates, self.policy.dealt(chosen), strict=True):
                update += [(cut, learns) for cut in cuts]
        return updates

    @torch.no_grad()
    def _passes(self, update: Update, first: bool) -> list[Pass]:
        passes = [Pass(self.policy.laid_out(cut), learns) for cut, learns in update]
        for each in passes:
            self.passes += 1
            if not first:  # The first update finds its own, since no weight has moved by then.
                routed = self.policy.routed(each.batch)
                each.keep_as_old(self.policy.logprobs(each.batch, routed), routed)
            if self.objective.algorithm.kl_coef:
                with adapter_off(self.model):  # The reference chooses its own experts.
                    each.reference_logprobs = (self.reference or self.policy).logprobs(each.batch)
        return passes

    def _has_gradient(self, sample: Sample) -> bool:
        return self.config.load_balancing_coef > 0 or self.objective.has_gradient(sample)

    def _add_gradients(self, passes: Sequence[Pass], tally: Tally) -> None:
        for each in passes:
            self.passes += 1
            routed = self.policy.routed(each.batch)
            with torch.set_grad_enabled(each.learns):
                if self.objective.algorithm.entropy_coef is None:
                    logprobs, entropies = self.policy.logprobs(each.batch, routed), None
                else:
                    logprobs, entropies = self.policy.logprobs_and_entropies(each.batch, routed)
            if each.old_logprobs is None:
                each.keep_as_old(logprobs, routed)
            assert each.old_logprobs is not None
            if each.batch is FILLER:
                loss = logprobs.sum() * 0
            else:
                fixed = each.old_logprobs, each.reference_logprobs
                loss, measures = self.objective.loss(
                    each.batch.samples, logprobs, *fixed, entropies
                )
                if routed and (coef := self.config.load_balancing_coef):
                    measures["balance"] = routed.balance_loss()
                    loss = loss + coef * measures["balance"]
                if self.policy.team.member == 0:  # The others of its team found the same.
                    tally.add(each, loss, measures)
            if each.learns:
                self.policy.backward(loss)
