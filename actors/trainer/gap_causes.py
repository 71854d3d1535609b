"""Names what most likely makes an engine's logprobs differ from the trainer's."""

import logging

from actors.engines.duties import adapter_obstacle, syncs_adapter
from actors.plan import Plan

log = logging.getLogger(__name__)


def low_precision(plan: Plan) -> list[str]:
    """Returns the settings that compute in less than float32. The plan has its GPU shares."""
    dtypes = {"engine.dtype": plan.engine.dtype, "train.dtype": plan.train.compute_dtype}
    found = [f"{key}={dtype}" for key, dtype in dtypes.items() if dtype != "float32"]
    lossy = {key: plan.engine.vllm.get(key) for key in ("quantization", "kv_cache_dtype")}
    return found + [f"engine.vllm.{k}={v}" for k, v in lossy.items() if v not in (None, "auto")]


def merges_into_16_bits(plan: Plan) -> bool:
    return bool(plan.train.lora_rank) and plan.engine.dtype != "float32" and not syncs_adapter(plan)


def warn_of_merging(plan: Plan) -> None:
    if plan.engine.kind.holds_weights and merges_into_16_bits(plan) and not plan.train.lora_sync:
        obstacle = adapter_obstacle(plan, plan.train.lora_rank or 0)
        log.warning(
            f"The adapter is merged into the engines' {plan.engine.dtype} weights, since "
            f"{obstacle}. Rounding erases much of its early change. Set engine.dtype=float32, "
            "or train every weight."
        )


def likely_cause(plan: Plan, agreed_before: bool) -> str:
    engine, rounding = plan.engine, low_precision(plan)
    if engine.plugin:
        fault = "keeps old weights or cached prefixes" if agreed_before else "is not this model"
        return f"engine.plugin={engine.plugin} probably {fault}, or ignores the temperature"
    if not engine.kind.holds_weights:
        return f"engine={engine.backend} probably sampled from other weights than it trains"
    if merges_into_16_bits(plan) and agreed_before:
        return (
            f"Merging the adapter into {engine.dtype} weights probably rounds its change away. "
            "Set engine.dtype=float32, or train every weight"
        )
    fault = "kept something of its old weights" if agreed_before else "computes this model wrongly"
    check = "engine=transformers" if engine.backend != "transformers" else "train.layout=padded"
    if rounding:
        return (
            f"The cause is either rounding ({', '.join(rounding)}), or that {engine.backend} "
            f"{fault}. A run in float32 tells which"
        )
    return f"Rounding cannot explain it: {engine.backend} probably {fault}. Try {check}"
