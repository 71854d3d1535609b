"""Takes GRPO steps.

The loss is a mean over all sampled tokens of a step, so the gradient does not depend on how the
step is cut into micro-batches.
"""

from collections.abc import Sequence

import torch

from train.config import AlgorithmConfig, TrainConfig
from train.loss import clipped_losses
from train.packing import micro_batches
from train.policy import Model, sampled_logprobs
from train.samples import Group, Sample, read_samples


class Learner:
    def __init__(self, model: Model, config: TrainConfig, algorithm: AlgorithmConfig) -> None:
        self.model = model
        self.config = config
        self.algorithm = algorithm
        self.version = 0
        """The policy version: how many steps these weights have taken."""
        self.optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def step(self, groups: Sequence[Group]) -> dict[str, float]:
        samples = [sample for group in groups for sample in read_samples(group, self.algorithm)]
        metrics = self.accumulate_gradients(samples)
        grad_norm = torch.nn.utils.clip_grad_norm_(
            self.model.parameters(), self.config.max_grad_norm
        )
        lr = self.config.lr * min(1.0, (self.version + 1) / max(1, self.config.warmup_steps))
        for settings in self.optimizer.param_groups:
            # Set at each step, so that the config wins over what a checkpoint restored.
            settings.update(lr=lr, betas=self.config.betas, weight_decay=self.config.weight_decay)
        finite = bool(grad_norm.isfinite())
        if finite:
            self.optimizer.step()
        self.optimizer.zero_grad()
        self.version += 1
        return metrics | {
            "train/grad_norm": grad_norm.item(),
            "train/lr": lr,
            "train/skipped": int(not finite),
        }

    def accumulate_gradients(self, samples: Sequence[Sample]) -> dict[str, float]:
        token_count = sum(len(sample.sampler_logprobs) for sample in samples)
        if token_count == 0:
            raise ValueError("the batch has no sampled tokens")
        loss, clipped, gaps = 0.0, 0, []
        # Samples without an advantage add no gradient, but their logprob gap still counts.
        for learns in (True, False):
            chosen = [sample for sample in samples if bool(sample.advantage) == learns]
            for batch in micro_batches(chosen, self.config.micro_batch_tokens, self.model.device):
                with torch.set_grad_enabled(learns):
                    logprobs = sampled_logprobs(self.model, batch)
                losses, was_clipped = clipped_losses(
                    logprobs, batch.sampler_logprobs, batch.advantages, self.algorithm
                )
                share = losses.sum() / token_count
                if learns:
                    share.backward()
                loss += share.item()
                clipped += int(was_clipped.sum())
                gaps.append((logprobs.detach() - batch.sampler_logprobs).abs())
        gap = torch.cat(gaps)
        return {
            "train/loss": loss,
            "train/clip_fraction": clipped / token_count,
            "train/sampled_tokens": token_count,
            "logprob/mismatch_mean": gap.mean().item(),
            "logprob/mismatch_max": gap.max().item(),
        }
