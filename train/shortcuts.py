"""Finds which shortcuts an architecture can take, by checking them against its plain output."""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class Shortcuts:
    layout: Layout
    logit_chunk_tokens: int | None
    notices: tuple[str, ...]
    """One for each shortcut that was asked for and cannot be taken."""


@torch.no_grad()
def find_shortcuts(model: Model, config: TrainConfig) -> Shortcuts:
    samples = [Sample.shown(np.array(ids), np.arange(len(ids)) > 0) for ids in PROBES]
    plain = sampled_logprobs(model, lay_out(samples, "padded"), None)

    def agrees(layout: Layout, chunk_tokens: int | None) -> bool:
        found = sampled_logprobs(model, lay_out(samples, layout), chunk_tokens)
        return torch.allclose(found, plain, atol=TOLERANCE, rtol=0)

    def tree_obstacle() -> str | None:
        if not _attends_to_everything(model):
            return "not all of its layers use full attention"
        usual, model.config._attn_implementation = model.config._attn_implementation, TREE_ATTENTION
        try:
            return (
                None if agrees("tree", None) else "its logprobs change when sequences share a row"
            )
        except Exception as error:
            return f"it raised {type(error).__name__} on a shared row"
        finally:
            model.config._attn_implementation = usual

    name, notices = model.config.model_type, []
    layout = config.layout
    if layout != "padded" and (obstacle := tree_obstacle()):
        notices.append(
            f"{name} cannot take train.layout={layout}: {obstacle}. "
            "It trains on padded rows, which compute a shared prefix once for each sequence."
        )
        layout = "padded"
    chunk_tokens: int | None = config.logit_chunk_tokens
    if not agrees("padded", len(plain)):
        notices.append(
            f"{name} changes its logits after the output head, so they are not computed in chunks. "
            "Lower train.micro_batch_tokens if memory runs out."
        )
        chunk_tokens = None
    return Shortcuts(layout, chunk_tokens, tuple(notices))


def _attends_to_everything(model: Model) -> bool:
    """The probes are too short to reach the edge of a window."""
    config = model.config.get_text_config()
    if kinds := getattr(config, "layer_types", None):
        return set(kinds) == {"full_attention"}
    window = getattr(config, "sliding_window", None)
    return not window or window >= getattr(config, "max_position_embeddings", window + 1)
