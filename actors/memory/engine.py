"""Estimates what an engine needs on each of its GPUs."""

from actors.config import EngineConfig
from actors.memory.hardware import GB
from actors.memory.shape import Shape
from actors.memory.trainer import BYTES, Parts

GPU_MEMORY_SHARE = 0.85
"""What vLLM is allowed of a GPU. All that the weights and the passes leave goes to the KV cache."""
BATCHED_TOKENS = 8192
"""The most that vLLM runs in one pass, unless it is told otherwise."""
CONTEXT_AND_GRAPHS = 1.5 * GB
"""It stays on the GPU while the engine sleeps."""


def engine_weights(shape: Shape, engine: EngineConfig, packed: float | None = None) -> float:
    """Of one replica. `packed` is the bytes of a quantised weight, which only layers have."""
    size = _value_bytes(engine)
    packed = packed or (1 if engine.vllm.get("quantization") else size)
    in_layers = shape.parameters - shape.outside_layers
    return in_layers * packed + (shape.served - in_layers) * size


def engine_need(shape: Shape, engine: EngineConfig, packed: float | None = None) -> Parts:
    """With a cache for one sequence of the whole context. vLLM does not start with less."""
    assert engine.context_length
    widest = max(
        layer.mixer_width + 3 * layer.mlp_width + layer.experts_chosen * 3 * layer.expert_width
        for layer in shape.layers
    )
    per_token = (4 * shape.hidden + widest / engine.tensor_parallel) * _value_bytes(engine)
    # The sampler holds the logits, their logprobs and a sorted copy with its indices.
    logits = engine.max_batch * shape.vocabulary * 20
    return {
        "weights": engine_weights(shape, engine, packed) / engine.tensor_parallel,
        "activations": _batched_tokens(engine) * per_token + logits,
        "KV cache": sequence_cache(shape, engine),
        "CUDA": CONTEXT_AND_GRAPHS,
    }


def sequence_cache(shape: Shape, engine: EngineConfig) -> float:
    """Bytes on each GPU for one sequence of the whole context."""
    assert engine.context_length
    context, ways = engine.context_length, engine.tensor_parallel
    size = 1 if "fp8" in engine.vllm.get("kv_cache_dtype", "") else _value_bytes(engine)
    total = 0.0
    for layer in shape.layers:
        tokens = min(context, layer.window + _batched_tokens(engine)) if layer.window else context
        total += tokens * size * layer.cache_width / min(ways, layer.cache_heads)
        total += 4 * layer.state / ways
    return total


def engine_share(engine: EngineConfig) -> float:
    """Of each of its GPUs."""
    ours = GPU_MEMORY_SHARE * min(engine.gpus or 0, 1)
    return float(engine.vllm.get("gpu_memory_utilization", ours))


def _batched_tokens(engine: EngineConfig) -> int:
    return int(engine.vllm.get("max_num_batched_tokens") or BATCHED_TOKENS)


def _value_bytes(engine: EngineConfig) -> int:
    return BYTES[engine.dtype or "bfloat16"]
