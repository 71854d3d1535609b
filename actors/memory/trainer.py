"""Estimates the tensors that one trainer rank holds at the peak of a step.

The factors count the tensors that `train/` makes. `benchmarks/memory_plan.py` checks them.
"""

import math

from actors.memory.shape import Layer, Shape
from train.config import TrainConfig

Parts = dict[str, float]
"""Bytes, by what they hold."""
BYTES = {"float32": 4, "bfloat16": 2, "float16": 2}


def trained_parameters(shape: Shape, train: TrainConfig) -> int:
    return shape.adapted * train.lora_rank if train.lora_rank else shape.parameters


def trainer_state(shape: Shape, train: TrainConfig, has_kl: bool) -> Parts:
    """What a rank holds between steps, wherever that is."""
    trained = trained_parameters(shape, train) / train.ranks
    frozen = shape.parameters / train.ranks if train.lora_rank else 0
    return {
        "weights": 4 * trained + BYTES[train.compute_dtype] * frozen,
        "optimiser": 8 * trained,
        "reference": 4 * trained if has_kl and not train.lora_rank else 0,
    }


def trainer_peak(shape: Shape, train: TrainConfig, context: int, has_kl: bool = False) -> Parts:
    """A sequence that is longer than `micro_batch_tokens` still goes through in one pass."""
    tokens = math.ceil(max(train.micro_batch_tokens, context) / train.sequence_parallel)
    parts = trainer_state(shape, train, has_kl)
    if train.offload_optimizer:
        parts["optimiser"] = 0
    parts["gradients"] = 4 * trained_parameters(shape, train) / train.ranks
    moments = _Pass(shape, train, tokens).moments()
    return parts | max(moments, key=lambda moment: sum(moment.values()))


class _Pass:
    """One micro-batch, forwards and backwards."""

    def __init__(self, shape: Shape, train: TrainConfig, tokens: int) -> None:
        self.shape, self.train, self.tokens = shape, train, tokens
        self.size = BYTES[train.compute_dtype]
        self.is_full, self.is_sharded = not train.lora_rank, train.ranks > 1
        # Without FSDP to cast them, the weights stay float32, and so does all but their products.
        self.autocasts = self.size == 2 and self.is_full and not self.is_sharded
        self.stream = 4 if self.autocasts else self.size
        recomputes = train.activation_checkpointing
        self.recomputes = bool(train.gpus) if recomputes is None else recomputes

    def moments(self) -> list[Parts]:
        """What is held at each moment that could be the peak."""
        shape, size, stream = self.shape, self.size, self.stream
        states = self.tokens * shape.hidden * stream
        saved = self.tokens * sum(map(self._saved, shape.layers))
        kept = states * len(shape.layers) if self.recomputes else saved
        logits = min(self.train.logit_chunk_tokens, self.tokens) * shape.vocabulary

        # `Policy.as_served` keeps the float32 values of what autocast does not round.
        linear = shape.linear - shape.is_tied * shape.embedding
        unrounded = 4 * (shape.parameters - linear) * self.autocasts
        cast = 2 * shape.linear * self.autocasts
        still_cast = 2 * shape.embedding * self.autocasts if self.recomputes else cast
        root = size * shape.outside_layers * self.is_sharded
        largest = size * max(layer.parameters for layer in shape.layers) * self.is_sharded
        # The head's gradient waits for the embeddings' if they are tied or reduced together.
        head = stream * shape.embedding * self.is_full
        waiting = head * (shape.is_tied or self.is_sharded)
        reduced = (4 + size) * shape.outside_layers * self.is_sharded * self.is_full

        def moment(copies: float, activations: float, logit_bytes: int = 0) -> Parts:
            return {
                "gathered weights" if self.is_sharded else "working copies": unrounded + copies,
                "activations": activations,
                "logits": logit_bytes * logits,
            }

        return [
            moment(2 * root + 2 * largest, states),  # The start of the forward pass.
            moment(cast + root, kept + 4 * states, 8 + size),  # Its end.
            moment(still_cast + root + head, kept + 5 * states, 12),  # Back through the logits.
            *(
                moment(root + waiting + self._copies(layer), kept + self._backward(layer))
                for layer in set(shape.layers)
            ),
            moment(max(reduced, 2 * waiting + head), states),  # Back through the embeddings.
        ]

    def _copies(self, layer: Layer) -> float:
        """FSDP gathers the next layer early, and reduces the last one's gradient in float32."""
        gathered = (2 * self.size + 4 * self.is_full) * self.is_sharded
        return layer.parameters * (gathered + self.size * self.is_full)

    def _backward(self, layer: Layer) -> float:
        """The activations that a layer's backward pass adds to those that were kept."""
        added = (0.25 + self.recomputes) * self._saved(layer)
        if not (self.is_full or self.is_sharded):  # peft casts each adapter's input to float32.
            added += 4 * (2 * self.shape.hidden + layer.mlp_width // 2)
        return self.tokens * added

    def _saved(self, layer: Layer) -> float:
        """Bytes for each token that a layer keeps for its backward pass."""
        size, hidden = self.size, self.shape.hidden
        norms = (8 + 5 * size) * hidden  # They compute in float32.
        dense = 1.5 * (1 + size) * layer.mixer_width + 4 * size * layer.mlp_width
        experts = layer.experts_chosen * (4 * layer.expert_width + 3 * hidden) * self.stream
        return norms + dense + experts + 4 * layer.scan_width
