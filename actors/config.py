"""Settings of the cluster and its engines. Free of Ray, so that the driver can check them first."""

from typing import Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)


class EngineConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    backend: Literal["vllm", "transformers"] = "vllm"
    replicas: PositiveInt = 1
    context_length: PositiveInt | None = None
    """Tokens that one sequence may hold. None takes the model's own limit."""
    max_batch: PositiveInt = 256
    """Sequences that one engine decodes at once."""
    dtype: Literal["float32", "bfloat16", "float16"] | None = None
    """None is bfloat16 on a GPU and float32 on a CPU."""
    gpus: NonNegativeFloat | None = None
    """For each replica. None takes a GPU where the cluster has any."""
    threads: PositiveInt | None = None
    """CPU threads. None takes half of the node's cores."""
    cpu_cache_gb: PositiveInt = 1
    vllm: dict[str, Any] = Field(default_factory=dict)
    """Further arguments for vLLM's AsyncEngineArgs."""


class ClusterConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    address: str | None = None
    """None joins the cluster that RAY_ADDRESS names, as a Ray job does, or else embeds one."""
    engine_resource: str | None = None
    trainer_resource: str | None = None
    sandbox_resource: str | None = None
    """The Ray node resource that each role needs. None runs it anywhere."""
    episode_workers: PositiveInt = 1
    reward_actors: PositiveInt = 1
    parser_workers: NonNegativeInt = 1
    """With 0, episode workers parse inline."""
    resource_timeout: NonNegativeFloat = 20
    """Seconds to wait for a node with a needed resource to join."""
    start_timeout: PositiveFloat = 1800
    call_timeout: PositiveFloat = 1800
    """Seconds that a reply, a turn's tools, a training step or a transfer may take."""
