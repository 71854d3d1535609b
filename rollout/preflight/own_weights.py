"""Decides who loads a run's weights: the ranks, or in a job that does not train, the engines."""

from dataclasses import replace

from actors.engines.duties import adapter_obstacle
from actors.plan import OwnWeights, Plan
from rollout.config.schema import ModelConfig
from rollout.preflight.model import Model, as_whole_model
from train.checkpoint_base import existing_base


def with_weights_to_load(plan: Plan, model: Model, config: ModelConfig) -> tuple[Plan, Model]:
    """An adapter is served beside its base if it can be, since 16 bits would round a merge."""
    own = own_weights(plan, model, config)
    if own and (checkpoint := model.adapter_checkpoint):
        from train.pretrained.stored_adapter import StoredAdapter  # It brings torch.

        rank = StoredAdapter(checkpoint).rank
        # It is stored under the wrapper's names, which only vLLM's models have.
        is_renamed = own.is_wrapped and plan.engine.package != "vllm"
        if not (is_renamed or plan.train.lora_sync == "merged" or adapter_obstacle(plan, rank)):
            own = replace(own, source=existing_base(checkpoint), adapter=(checkpoint, rank))
            return replace(plan, own_weights=own), model
    model = as_whole_model(model)
    return replace(plan, own_weights=own_weights(plan, model, config)), model


def own_weights(plan: Plan, model: Model, config: ModelConfig) -> OwnWeights | None:
    """With None, the ranks have the weights and hand them to each engine."""
    is_made_here = config.warm_start and config.warm_start.steps
    if plan.trains or plan.engine.plugin or is_made_here:
        return None
    if not (model.weights and (description := model.description)):
        return None
    form = description.is_wrapped, bool(description.quantisation)
    return OwnWeights(model.weights, description.published_class.__name__, *form)
