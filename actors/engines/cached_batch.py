"""Runs a transformers model on a batch of sequences that grow by a token at a time.

Each sequence gets the logits of a plain forward pass over it alone, whatever padding lies to its
left and whichever others have ended.
"""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from train.models import Model
from train.query_temperature import has_query_temperature, temperature_correction

CACHE_NAMES = ("cache", "past_key_values", "cache_params")
"""Newer releases of transformers take the first, and pure Mamba models the last."""


def cache_name(model: Model) -> str:
    """A model would take a wrong name for an option, and forget all but the latest token."""
    parameters = inspect.signature(model.forward).parameters
    for name in CACHE_NAMES:
        if name in parameters:
            return name
    raise _no_cache(model)


class CachedBatch:
    def __init__(self, model: Model, prompts: Sequence[list[int]]) -> None:
        self._model, self._cache_name = model, cache_name(model)
        width = max(map(len, prompts))
        padded = [[-1] * (width - len(prompt)) + prompt for prompt in prompts]
        ids = torch.tensor(padded, device=model.device)
        self._unseen, self._mask = ids.clamp(min=0), (ids >= 0).long()
        self._cache: Any = None
        self._tempered, self._limited, self._biased = (
            list(filter(needs_hook, model.modules()))
            for needs_hook in (has_query_temperature, _limits_time_steps, _convolves_a_bias)
        )

    def next_logits(self) -> torch.Tensor:
        """[sequences, vocabulary]. Call `extend` before asking again."""
        seen = self._mask.shape[1] - self._unseen.shape[1]
        positions = (self._mask.cumsum(1) - 1).clamp(min=0)[:, seen:]
        # Pure Mamba models multiply their input by the mask, so it must be no longer.
        mask = self._mask[:, seen:] if self._cache_name == "cache_params" else self._mask
        with ExitStack() as hooks:
            for projection, hook in self._corrections(positions, seen):
                hooks.enter_context(projection.register_forward_hook(hook))
            output = self._model(
                input_ids=self._unseen,
                attention_mask=mask,
                position_ids=positions,
                use_cache=True,
                logits_to_keep=1,
                **{self._cache_name: self._cache},
            )
        if self._cache_name not in output:
            raise _no_cache(self._model)
        self._cache = output[self._cache_name]
        return output.logits[:, -1].float()

    def extend(self, tokens: torch.Tensor, kept: list[int]) -> None:
        """Adds a token to each sequence, and drops all but the `kept` rows."""
        if len(kept) < len(tokens):
            rows = torch.tensor(kept, dtype=torch.long, device=tokens.device)
            tokens, self._mask = tokens[rows], self._mask[rows]
            if hasattr(self._cache, "linear_cache"):  # MiniMax's, which `reorder_cache` misses.
                self._cache.batch_select_indices(rows)
            else:  # Unlike `batch_select_indices`, this reaches the state of recurrent layers.
                self._cache.reorder_cache(rows)
        self._unseen = tokens.unsqueeze(1)
        self._mask = torch.nn.functional.pad(self._mask, (0, 1), value=1)

    def _corrections(self, positions: torch.Tensor, seen: int) -> Iterator[tuple[Any, Any]]:
        """Projections and their hooks, wherever transformers would depart from its plain pass."""
        for layer in self._tempered:
            yield layer.q_proj, partial(_scale, temperature_correction(layer, positions, seen))
        if seen:
            yield from ((m.in_proj, partial(_limit_time_steps, m)) for m in self._limited)
        else:
            yield from ((m.in_proj, partial(_scale, self._mask)) for m in self._biased)


def _no_cache(model: Model) -> ValueError:
    return ValueError(
        f"engine=transformers cannot sample from {model.config.model_type}, "
        "which keeps no cache of the usual kind. Use engine=vllm."
    )


def _scale(factors: torch.Tensor, _: Any, __: Any, projected: torch.Tensor) -> torch.Tensor:
    return (projected * factors.unsqueeze(2)).to(projected.dtype)


def _convolves_a_bias(module: Any) -> bool:
    """Padding is zeroed before the projection, whose bias would then reach the first tokens."""
    convolves = any(isinstance(child, torch.nn.Conv1d) for child in module.children())
    return convolves and hasattr(module, "in_proj") and module.in_proj.bias is not None


def _limits_time_steps(module: Any) -> bool:
    return tuple(getattr(module, "time_step_limit", None) or (0, torch.inf)) != (0, torch.inf)


def _limit_time_steps(mixer: Any, _: Any, __: Any, projected: torch.Tensor) -> None:
    """A Mamba-2 layer clamps its time steps in a whole pass, and forgets to for a single token."""
    limits = torch.tensor(mixer.time_step_limit, device=projected.device)
    # The steps are the softplus of these columns plus a bias.
    low, high = limits.expm1().log().unsqueeze(1) - mixer.dt_bias
    steps = projected[..., -mixer.num_heads :]
    steps.copy_(steps.clamp(low, high))
