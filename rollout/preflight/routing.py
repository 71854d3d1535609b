"""Refuses settings for a mixture of experts that the run cannot honour."""

from dataclasses import replace

from actors.engines.vllm_backend import RETURNS_ROUTING
from actors.plan import Plan
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.preflight.model import Model

OFF = {"replay_routing": False, "load_balancing_coef": 0.0}


def with_routing(plan: Plan, config: Config, model: Model | None) -> Plan:
    """Has the engines return their experts, if the trainer is to replay them."""
    engine, train = plan.engine, plan.train
    if not plan.trains:
        return replace(plan, train=train.model_copy(update=OFF))
    if not (keys := " and ".join(f"train.{key}" for key in OFF if getattr(train, key))):
        return plan
    if not engine.kind.holds_weights:
        raise ConfigError(f"engine={engine.backend} cannot work with {keys}")
    if train.replay_routing and (obstacle := _replay_obstacle(config)):
        raise ConfigError(f"train.replay_routing needs the sampler's experts, but {obstacle}")

    from train.routers import has_routers  # It brings torch.

    assert model
    if not has_routers(model.folder):
        raise ConfigError(f"{keys}: the model has no routers, so it is no mixture of experts")
    if train.replay_routing:
        vllm = engine.vllm | {RETURNS_ROUTING: True}
        return replace(plan, engine=engine.model_copy(update={"vllm": vllm}))
    return plan


def _replay_obstacle(config: Config) -> str | None:
    engine = config.engine
    if engine.package != "vllm":
        other = "an engine.plugin" if engine.plugin else f"engine={engine.backend}"
        return f"{other} does not return them. Use engine=vllm"
    if engine.vllm.get("enable_prefix_caching") is False:
        return "vLLM returns none with engine.vllm.enable_prefix_caching=false"
    if config.run_api.url:
        return "groups from a run-api do not carry them"
    return None
