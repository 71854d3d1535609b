"""Decides whether the engines of a job that does not train can load the model by themselves."""

from pathlib import Path

from actors.plan import OwnWeights, Plan
from rollout.config.schema import ModelConfig
from rollout.preflight.model import Model

WHOLE_MODEL_FILES = ("model*.safetensors", "pytorch_model*.bin")


def own_weights(plan: Plan, model: Model | None, config: ModelConfig) -> OwnWeights | None:
    """With None, a rank on a CPU makes the weights and hands them to each engine."""
    engine = plan.engine
    if plan.trains or engine.plugin or not engine.kind.holds_weights:
        return None
    if not (model and model.weights and model.description):
        return None
    if config.warm_start and config.warm_start.steps:
        return None
    source, description = model.weights, model.description
    if isinstance(source, Path) and not any(any(source.glob(each)) for each in WHOLE_MODEL_FILES):
        return None  # An adapter, which has to be merged.
    architecture = description.published_class.__name__
    return OwnWeights(source, architecture, description.is_wrapped, bool(description.quantisation))
