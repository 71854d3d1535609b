"""Takes steps on Tinker, which holds the weights. Advantages are computed here."""

import asyncio
import json
import secrets
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tinker
from tinker import types

from train.config import TrainConfig
from train.loss import Objective
from train.samples import Group, Sample, fresh_gap_metrics
from train.schedule import learning_rate

DEFAULT_RANK = 32
SAMPLER_WEIGHTS_SECONDS = 7 * 24 * 3600
"""Tinker bills for storage, and each step leaves a set of these."""
_AS_GIVEN = {"lora_lr_factor": 1}
"""Every run on Tinker is a LoRA, so `train.lr` is already meant for one."""
_LOSSES: dict[str, types.LossFnType] = {"clipped": "ppo", "cispo": "cispo"}


class TinkerLearner:
    def __init__(
        self, client: tinker.TrainingClient, config: TrainConfig, objective: Objective, version: int
    ) -> None:
        self._client, self._config, self._objective = client, config, objective
        self.version = version
        self._published: tuple[int, str] | None = None

    @classmethod
    async def new(
        cls,
        service: tinker.ServiceClient,
        model: str,
        config: TrainConfig,
        objective: Objective,
        seed: int,
    ) -> "TinkerLearner":
        rank = config.lora_rank or DEFAULT_RANK
        client = await service.create_lora_training_client(model, rank=rank, seed=seed)
        return cls(client, config, objective, version=0)

    @classmethod
    async def resumed(
        cls, service: tinker.ServiceClient, folder: Path, config: TrainConfig, objective: Objective
    ) -> "TinkerLearner":
        state = json.loads((folder / "tinker.json").read_text())
        client = await service.create_training_client_from_state_with_optimizer(state["state"])
        return cls(client, config, objective, state["version"])

    async def step(self, groups: Sequence[Group]) -> dict[str, float]:
        config, algorithm = self._config, self._objective.algorithm
        samples = self._objective.samples(groups)
        if any(sample.temperature != 1 for sample in samples):
            raise ValueError("Tinker trains at temperature 1, and these tokens have another")
        bounds = {
            "clip_low_threshold": 1 - algorithm.clip_low,
            "clip_high_threshold": 1 + algorithm.clip_high,
        }
        adam = types.AdamParams(
            learning_rate=learning_rate(config.model_copy(update=_AS_GIVEN), self.version),
            beta1=config.betas[0],
            beta2=config.betas[1],
            eps=1e-8,
            weight_decay=config.weight_decay,
            grad_clip_norm=config.max_grad_norm,
        )
        # Both are sent before either is awaited, so that they share one of Tinker's clock cycles.
        passed = self._client.forward_backward(
            list(map(_datum, samples)), _LOSSES[algorithm.loss], bounds
        )
        output, _ = await asyncio.gather(
            passed.result_async(), self._client.optim_step(adam).result_async()
        )
        self.version += 1
        gaps = np.concatenate(
            [
                np.abs(result["logprobs"].to_numpy()[sample.sampled[1:]] - sample.sampler_logprobs)
                for sample, result in zip(samples, output.loss_fn_outputs, strict=True)
            ]
        )
        fresh = gaps[np.concatenate([sample.sampled_by(self.version - 1) for sample in samples])]
        return {
            **fresh_gap_metrics(float(fresh.sum()), len(fresh)),
            "train/loss": output.metrics["loss:sum"],
            "train/lr": adam.learning_rate,
            "train/sampled_tokens": len(gaps),
            "logprob/mismatch_mean": float(gaps.mean()),
            "logprob/mismatch_max": float(gaps.max()),
        }

    async def sampler_path(self) -> str:
        """Saves each version once, however many engines come to ask for it."""
        if not self._published or self._published[0] != self.version:
            path = await self._save_for_sampler(f"sampler-{self.version}", SAMPLER_WEIGHTS_SECONDS)
            self._published = self.version, path
        return self._published[1]

    async def save(self, folder: Path) -> None:
        """`sampler` is what `engine.model` takes, to evaluate these weights."""
        name = f"step-{self.version}"
        state = await self._client.save_state(name, overwrite=True)
        sampler = await self._save_for_sampler(name, seconds=None)
        saved = {"version": self.version, "state": state.path, "sampler": sampler}
        (folder / "tinker.json").write_text(json.dumps(saved))

    async def _save_for_sampler(self, stem: str, seconds: int | None) -> str:
        """Tinker refuses a name that it has seen, and cannot overwrite a sampler's weights."""

        async def save() -> str:
            name = f"{stem}-{secrets.token_hex(4)}"
            return (await self._client.save_weights_for_sampler(name, seconds)).path

        try:
            return await save()
        except tinker.ConflictError:  # The SDK sent it again, having lost the answer.
            return await save()


def _datum(sample: Sample) -> types.Datum:
    """Shifted by one. Tinker sums the tokens' losses, so their weights go into the advantages."""

    def at_sampled(values: np.ndarray) -> types.TensorData:
        spread = np.zeros(len(sample.tokens), dtype=np.float32)
        spread[sample.sampled] = values
        return types.TensorData.from_numpy(spread[1:])

    return types.Datum(
        model_input=types.ModelInput.from_ints(sample.tokens[:-1].tolist()),
        loss_fn_inputs={
            "target_tokens": types.TensorData.from_numpy(sample.tokens[1:]),
            "logprobs": at_sampled(sample.sampler_logprobs),
            "advantages": at_sampled(sample.advantages * sample.weight),
        },
    )
