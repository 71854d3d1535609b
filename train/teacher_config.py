"""The `algorithm.teacher` settings."""

from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    NonNegativeFloat,
    PositiveInt,
    SecretStr,
    model_validator,
)

ENGINE_KEYS = {
    *("backend", "replicas", "max_replicas", "tensor_parallel", "gpus", "dtype", "threads"),
    *("max_batch", "cpu_cache_gb", "vllm"),
}
"""These mean for a teacher in the cluster what they mean under `engine`."""


class TeacherConfig(BaseModel):
    """Engines in the cluster, a vLLM server that is already running, or the groups' own scores."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    model: str | None = None
    """A Hugging Face name, a folder or a checkpoint. With `base_url`, the server's name for it."""
    base_url: str | None = None
    """A vLLM server. None starts the teacher in the cluster."""
    api_key: SecretStr | None = None
    """The server's key. None takes OPENAI_API_KEY."""
    from_groups: bool = False
    """Takes the scores that each group brings, as `ref_logprobs` or as distillation arrays."""

    backend: Literal["vllm", "transformers"] | None = None
    """None takes `engine.backend`."""
    resource: str | None = None
    """The Ray node resource that teachers need. None takes `cluster.engine_resource`."""
    replicas: PositiveInt | None = None
    """Teachers at the start, and the fewest kept. None is 1."""
    max_replicas: PositiveInt | None = None
    """The most that it grows to. None never asks the autoscaler."""
    tensor_parallel: PositiveInt | None = None
    """GPUs of one node that each vLLM replica spreads its model over. None is 1."""
    gpus: NonNegativeFloat | None = None
    """For each replica. None takes a whole GPU where there are enough, or else part of one."""
    dtype: Literal["float32", "bfloat16", "float16"] | None = None
    """None is bfloat16 on a GPU and float32 on a CPU."""
    threads: PositiveInt | None = None
    """CPU threads. None takes half of the node's cores."""
    max_batch: PositiveInt | None = None
    """Sequences that one teacher scores at once, or requests at a server. None is 256."""
    cpu_cache_gb: PositiveInt | None = None
    """vLLM's KV cache on a CPU. None is 1."""
    vllm: dict[str, Any] | None = None
    """Further arguments for vLLM's AsyncEngineArgs."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.from_groups:
            kind, used = "from_groups", {"from_groups"}
        elif self.base_url:
            kind, used = "base_url", {"base_url", "api_key", "model", "max_batch"}
        elif self.model:
            kind, used = "a teacher in the cluster", {"model", "resource", *ENGINE_KEYS}
        else:
            raise ValueError("set its model, its base_url or from_groups=true")
        if unused := sorted(self.model_dump(exclude_defaults=True).keys() - used):
            raise ValueError(f"{kind} has no use for {', '.join(unused)}. Unset that")
        return self
