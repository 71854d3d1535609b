"""Finds which shortcuts an architecture can take, by checking them against its plain output."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from train.config import Layout, TrainConfig
from train.logprobs import sampled_logprobs
from train.models import Model
from train.packing import lay_out
from train.samples import Sample
from train.tree_attention import TREE_ATTENTION

PROBES = ([11, 12, 13, 14, 15, 16, 17], [11, 12, 13, 24, 25, 26], [31, 32, 33, 34])
TOLERANCE = 1e-3
ATTEMPTS = 3
"""Rounding can tip a router's near tie, on one set of tokens. A real fault shows on every set."""
SPANS = ("sliding_window", "attention_chunk_size", "floor_scale")
"""Windows, chunks and the steps of Llama 4's temperature, which the probes must reach past."""
PROBE_SPAN = 2
"""What those shrink to. A window and a chunk of this size each lie across the probes' fork."""

RECURRENT_LAYERS = {"linear_attention", "conv", "hybrid", "hybrid_sliding"}
CHECKABLE_LAYERS = {"full_attention", "sliding_attention", "chunked_attention", "mlp", "moe"}


@dataclass(frozen=True)
class Shortcuts:
    layout: Layout
    logit_chunk_tokens: int | None
    notices: tuple[str, ...]
    """One for each shortcut that was asked for and cannot be taken."""
    attention: str = TREE_ATTENTION
    """The attention implementation to train with, by its name in transformers."""


@torch.no_grad()
def find_shortcuts(model: Model, config: TrainConfig) -> Shortcuts:
    """Leaves the model on the attention that it should train with."""
    name, notices, layout = model.config.model_type, [], config.layout
    attention = TREE_ATTENTION
    chunk_tokens: int | None = config.logit_chunk_tokens
    with _short_spans(model):
        probe = _Probe(model)
        if layout != "padded" and (obstacle := probe.obstacle(layout)):
            notices.append(
                f"{name} cannot take train.layout={layout}: {obstacle}. "
                "It trains on padded rows, which compute a shared prefix once for each sequence."
            )
            layout = "padded"
        if layout == "padded" and probe.obstacle(layout):
            attention = probe.own_attention
            subject = f"{notices.pop()} It" if notices else name
            notices.append(
                f"{subject} keeps its own attention, whose memory may grow with the square of a "
                "sequence's length. Lower engine.context_length if memory runs out."
            )
        if not probe.takes_chunks():
            notices.append(
                f"{name} changes its logits after the output head, so they are not computed in "
                "chunks. Lower train.micro_batch_tokens if memory runs out."
            )
            chunk_tokens = None
    model.config._attn_implementation = attention
    return Shortcuts(layout, chunk_tokens, tuple(notices), attention)


class _Probe:
    def __init__(self, model: Model) -> None:
        self._model, config = model, model.config.get_text_config()
        self._layers = set(getattr(config, "layer_types", None) or ())
        self.own_attention = model.config._attn_implementation
        # SDPA leaves a soft cap out, and tree attention cannot vouch for itself.
        if getattr(config, "attn_logit_softcapping", None) or self.own_attention == TREE_ATTENTION:
            self.own_attention = "eager"
        self._plain = cache(lambda attempt: self._logprobs(attempt, self.own_attention, "padded"))

    def obstacle(self, layout: Layout) -> str | None:
        """Why tree attention cannot serve this layout."""
        if layout != "padded" and self._layers & RECURRENT_LAYERS:
            return "its recurrent layers would carry state from one sequence into the next"
        if unknown := self._layers - CHECKABLE_LAYERS - RECURRENT_LAYERS:
            return f"a short probe cannot check its {' and '.join(sorted(unknown))} layers"
        for attempt in range(ATTEMPTS):
            plain = self._plain(attempt)
            try:
                if _agree(self._logprobs(attempt, TREE_ATTENTION, layout), plain):
                    return None
            except Exception as error:
                return f"it raised {type(error).__name__} on a shared row"
        return "its logprobs change when sequences share a row"

    def takes_chunks(self) -> bool:
        plain = self._plain(0)
        return _agree(self._logprobs(0, self.own_attention, "padded", len(plain)), plain)

    def _logprobs(
        self, attempt: int, attention: str, layout: Layout, chunk_tokens: int | None = None
    ) -> torch.Tensor:
        samples = [Sample.shown(np.array(ids) + attempt, np.arange(len(ids)) > 0) for ids in PROBES]
        with _replaced(self._model.config, "_attn_implementation", attention):
            return sampled_logprobs(self._model, lay_out(samples, layout), chunk_tokens)


def _agree(found: torch.Tensor, plain: torch.Tensor) -> bool:
    return torch.allclose(found, plain, atol=TOLERANCE, rtol=0)


@contextmanager
def _short_spans(model: Model) -> Iterator[None]:
    """Masks read a span from the config, and some layers keep a copy of it."""
    with ExitStack() as stack:
        for owner in (model.config.get_text_config(), *model.modules()):
            for name in SPANS:
                if type(size := vars(owner).get(name)) is int and size > PROBE_SPAN:
                    stack.enter_context(_replaced(owner, name, PROBE_SPAN))
        yield


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)
