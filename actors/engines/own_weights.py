"""Brings a model's files within reach of an engine that loads them by itself."""

from dataclasses import replace
from pathlib import Path

from actors.engines.engine import Engine
from actors.engines.staging import file_stamps
from actors.plan import OwnWeights, Plan
from actors.rpc.file_transfer import copy_folder, here
from actors.rpc.handle import Handle


def with_loadable_weights(plan: Plan) -> Plan:
    """vLLM reads FP8 and MXFP4 files only on a GPU, so on a CPU a rank unpacks them."""
    own, engine = plan.own_weights, plan.engine
    unreadable = own and own.is_quantised and engine.package == "vllm" and not engine.gpus
    return replace(plan, own_weights=None) if unreadable else plan


async def within_reach(own: OwnWeights, engine: Handle) -> OwnWeights:
    """A node that does not see the driver's folder gets a copy."""
    if not isinstance(own.source, Path):
        return own
    if await engine.call(Engine.file_stamps, own.source) == file_stamps(own.source):
        return own
    _, transit = await engine.call(Engine.locate)
    await copy_folder(here, own.source, engine.call, transit)
    return replace(own, source=transit)


async def send_adapter(checkpoint: Path, engine: Handle, timeout: float) -> None:
    from train.pretrained.stored_adapter import StoredAdapter  # These bring torch.
    from train.weights import as_safetensors

    adapter = as_safetensors(StoredAdapter(checkpoint).served())
    await engine.call(Engine.stage_adapter, adapter, timeout=timeout)
    await engine.call(Engine.load_weights, 0, timeout=timeout)
