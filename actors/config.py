"""Settings of the cluster and its engines. Free of Ray, so that the driver can check them first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    model_validator,
)

from train.config import Planned


@dataclass(frozen=True)
class EngineKind:
    """What an engine can do. Code asks for these capabilities, and never for an engine's name."""

    backend: str | None = None
    """The `module:Class` that an engine actor samples with. None is an external server."""
    package: str | None = None
    """The optional package that the back end needs."""
    holds_weights: bool = False
    """The weights are in the cluster, on its GPUs and in the run's checkpoints."""
    exact_tokens: bool = True
    """It gives token ids and logprobs, and not only text."""
    multi_gpu: bool = False
    """A replica can span several GPUs, and can take its weights over NCCL."""
    trainer: str = "actors.trainer.client:TrainerClient"
    """The `module:Class` that trains its weights."""
    disk_names: bool = False
    """It takes weights as checkpoints name them, and not as transformers holds them."""

    @property
    def is_external(self) -> bool:
        return self.backend is None

    @property
    def is_hosted(self) -> bool:
        """A service keeps the weights, and both trains and samples for the run."""
        return not (self.is_external or self.holds_weights)


ENGINES = {
    "vllm": EngineKind(
        "actors.engines.vllm_backend:VllmBackend",
        "vllm",
        holds_weights=True,
        multi_gpu=True,
        disk_names=True,
    ),
    "transformers": EngineKind(
        "actors.engines.transformers_backend:TransformersBackend", holds_weights=True
    ),
    "tinker": EngineKind(
        "actors.engines.tinker_backend:TinkerBackend",
        "tinker",
        trainer="actors.trainer.tinker:TinkerTrainer",
    ),
    "remote": EngineKind(),
    "openai": EngineKind(exact_tokens=False),
}


class EngineConfig(Planned):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    planned = ("replicas", "tensor_parallel", "context_length")

    backend: Literal["vllm", "transformers", "openai", "remote", "tinker"] = "vllm"
    """What samples. `engine=NAME` sets it."""
    replicas: PositiveInt = 1
    """Engines at the start, and the fewest kept. Unset, enough to lend colocated ranks a GPU."""
    max_replicas: PositiveInt | None = None
    """The most that it grows to. None never asks the autoscaler, and takes any node that joins."""
    tensor_parallel: PositiveInt = 1
    """GPUs of one node that each vLLM replica spreads its model over. Unset, it rises to fit."""
    context_length: PositiveInt | None = None
    """Tokens that one sequence may hold. None takes the model's limit, or what the GPUs fit."""
    max_batch: PositiveInt = 256
    """Sequences that one engine decodes at once, or requests that one actor has at a server."""
    dtype: Literal["float32", "bfloat16", "float16"] | None = None
    """None is bfloat16 on a GPU and float32 on a CPU where vLLM has the kernels for it."""
    gpus: NonNegativeFloat | None = None
    """For each replica. None takes a whole GPU where there are enough, or else part of one."""
    threads: PositiveInt | None = None
    """CPU threads. None takes half of the node's cores, or all for one engine at staleness 0."""
    cpu_cache_gb: PositiveInt = 1
    """vLLM's KV cache on a CPU."""
    vllm: dict[str, Any] = Field(default_factory=dict)
    """Further arguments for vLLM's AsyncEngineArgs."""
    plugin: str | None = None
    """`module:Class`, a Backend of your own that samples in place of vLLM or transformers."""
    weight_names: Literal["disk", "memory"] | None = None
    """How a plugin's weights are named. None is `memory`, as in transformers' state dict."""

    base_url: str | None = None
    """An external server. None takes the first in `config_init`, with its model and key."""
    model: str | None = None
    """The server's name for the model. None takes `model.name`, or else the environment's."""
    api_key: SecretStr | None = None
    """None takes OPENROUTER_API_KEY for OpenRouter, and otherwise OPENAI_API_KEY."""
    api: Literal["vllm", "sglang"] = "vllm"
    """What a `remote` server speaks."""
    retries: NonNegativeInt = 6
    """For a request to an external server, with backoff and as long as Retry-After asks."""

    @model_validator(mode="after")
    def _counts_agree(self) -> Self:
        if (self.max_replicas or self.replicas) < self.replicas:
            raise ValueError(f"max_replicas={self.max_replicas} is below replicas={self.replicas}")
        if self.weight_names and not self.plugin:
            raise ValueError(
                "weight_names is for an engine.plugin. The built-in engines know theirs"
            )
        if self.tensor_parallel > 1:
            if not self.kind.multi_gpu or self.gpus not in (None, 0, self.tensor_parallel):
                raise ValueError("tensor_parallel needs engine=vllm, and as many engine.gpus")
            self.gpus = self.tensor_parallel if self.gpus is None else self.gpus
        return self

    @property
    def kind(self) -> EngineKind:
        return ENGINES[self.backend]

    @property
    def package(self) -> str | None:
        """A plugin replaces the back end, and with it the need for that one's package."""
        return None if self.plugin and self.kind.holds_weights else self.kind.package

    @property
    def takes_disk_names(self) -> bool:
        return self.weight_names == "disk" if self.plugin else self.kind.disk_names

    @property
    def leaves_gpus_unset(self) -> bool:
        """With tensor parallelism, the config has filled them in itself."""
        return self.gpus is None or self.gpus == self.tensor_parallel > 1

    @property
    def is_outside(self) -> bool:
        return self.kind.is_external

    def dtype_for(self, model: Mapping[str, Any]) -> str:
        """`model` is the text model's config.json. Holds once the run has filled in `gpus`."""
        return self.dtype or ("bfloat16" if self.gpus or self.needs_bfloat16(model) else "float32")

    def needs_bfloat16(self, model: Mapping[str, Any]) -> bool:
        """vLLM's CPU kernel for gated linear attention has no other dtype."""
        return self._is_cpu_vllm and "linear_key_head_dim" in model

    def missing_kernel(self, model: Mapping[str, Any]) -> str | None:
        """Says what the model has that this engine cannot compute."""
        has_experts = "moe" in (model.get("layers_block_type") or ())
        has_experts |= "E" in model.get("hybrid_override_pattern", "")
        if self._is_cpu_vllm and model.get("model_type") == "nemotron_h" and has_experts:
            return "vLLM has no CPU kernel for experts without a gate"
        return None

    @property
    def _is_cpu_vllm(self) -> bool:
        return self.package == "vllm" and not self.gpus


class RunApiConfig(BaseModel):
    """Trains on what other processes send to an Atropos run-api, and serves them the model."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    url: str | None = None
    """The run-api to train from. With None, the run rolls out its own episodes."""
    host: str = "127.0.0.1"
    """The address that /generate listens on."""
    port: int = Field(default=8001, ge=1, le=65535)
    """Where /generate listens, on the driver's node."""
    api_key: SecretStr | None = None
    """The key that /generate asks for. Set one before you leave loopback."""
    max_staleness: NonNegativeInt = 8
    """Older groups are dropped. The senders' `max_batches_offpolicy` should keep below it."""


class ClusterConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    address: str | None = None
    """None joins the cluster that RAY_ADDRESS names, as a Ray job does, or else embeds one."""
    engine_resource: str | None = None
    """The Ray node resource that engines need. None runs them anywhere."""
    trainer_resource: str | None = None
    """The Ray node resource that trainer ranks need. None runs them anywhere."""
    colocate: bool | None = None
    """Engines and ranks take turns on the same GPUs. None does so if there are too few for both."""
    check_memory: bool = True
    """Fits unset sizes to the memory plan, and refuses a run that exceeds it. False only warns."""
    sandbox_resource: str | None = None
    """The Ray node resource that sandbox pools need. None runs them anywhere."""
    episode_resource: str | None = None
    """A node resource for episode workers. None puts them beside the sandbox pools."""
    reward_resource: str | None = None
    """A node resource for reward actors. None puts them beside the sandbox pools."""
    parser_resource: str | None = None
    """A node resource for parser workers. None puts them beside the sandbox pools."""
    episode_workers: PositiveInt = 1
    """At the start. Beside the pools, every node gets at least one."""
    reward_actors: PositiveInt = 1
    """Counted as episode workers are."""
    parser_workers: NonNegativeInt = 1
    """Actors that turn replies into calls. With 0, episode workers parse inline."""
    parse_inline_chars: NonNegativeInt = 2000
    """A shorter reply in a built-in format is parsed inline, which is quicker than sending it."""
    resource_timeout: NonNegativeFloat = 20
    """Seconds to wait for nodes with the needed resources and GPUs to join."""
    start_timeout: PositiveFloat = 1800
    """Seconds that an actor may take to start, and that a role may have no live actor."""
    stall_timeout: PositiveFloat = 300
    """Seconds without progress after which the watchdog names a stage."""
    silence_timeout: PositiveFloat = 600
    """Seconds without an answer after which an actor is replaced."""
    scale_seconds: PositiveFloat = 60
    """How long loads are averaged for each decision to grow or shrink."""
    call_timeout: PositiveFloat = 1800
    """Seconds for a reply, a micro-batch, or a turn's tools beyond the policy's own time."""
