"""What a run asks of its engines, beyond sampling from the whole weights that they are sent."""

from dataclasses import dataclass

from actors.plan import OwnWeights, Plan

ADAPTED_BY_VLLM = {
    *("qwen2", "qwen3", "qwen3_moe", "qwen3_next", "qwen3_5_text", "qwen3_5_moe_text"),
    *("llama", "gemma3_text", "gemma4_text", "mistral", "ministral3", "mixtral"),
    *("glm4_moe", "olmo3"),
}
"""The text models on which vLLM's LoRA gives the trainer's logprobs, by `model_type`."""


@dataclass(frozen=True)
class Duties:
    takes_turns: bool = False
    """The engine shares its GPUs with the trainer."""
    adapter_rank: int | None = None
    """It is sent the base once, and then only an adapter."""
    own_weights: OwnWeights | None = None

    @classmethod
    def of(cls, plan: Plan) -> "Duties":
        if plan.own_weights and plan.own_weights.adapter:
            return cls(False, plan.own_weights.adapter[1], plan.own_weights)
        rank = plan.train.lora_rank if syncs_adapter(plan) else None
        return cls(bool(plan.cluster.colocate), rank, plan.own_weights)


NO_DUTIES = Duties()
VLLM_RANKS = (1, 8, 16, 32, 64, 128, 256, 320, 512)


def syncs_adapter(plan: Plan) -> bool:
    if not (plan.train.lora_rank and plan.engine.kind.holds_weights):
        return False
    if plan.train.lora_sync:
        return plan.train.lora_sync == "adapter"
    return adapter_obstacle(plan, plan.train.lora_rank) is None


def adapter_obstacle(plan: Plan, rank: int) -> str | None:
    """Says why the engines get merged weights, unless the user asks for the adapter."""
    assert plan.model
    if plan.engine.plugin:
        return "an engine.plugin is not known to serve an adapter"
    if plan.engine.package != "vllm":
        return None
    if rank > VLLM_RANKS[-1]:
        return f"vLLM serves no adapter of a rank over {VLLM_RANKS[-1]}"
    model = plan.model.settings()
    if model.get("enable_moe_block"):
        return "vLLM cannot adapt the routers of Gemma 4's mixtures"
    if (model_type := model.get("model_type")) not in ADAPTED_BY_VLLM:
        return f"vLLM's LoRA is not known to be exact for {model_type}"
    return None
