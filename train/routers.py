"""Finds a mixture's routers, and lets other experts take the place of those that they choose.

A router chooses with its last call of `topk`. Only that call's result is replaced, so the router's
own code still turns its scores into weights, and gets their gradient.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from transformers import PreTrainedModel

from train.models import PROBE, TOLERANCE, Model, new_model

Choice = tuple[torch.Tensor, torch.Tensor]
"""The scores and the indices of each token's experts, as `topk` returns them."""
Choose = Callable[[torch.Tensor, torch.Tensor], Choice]
"""Takes all experts' scores, and the indices that the router would choose."""


class UnusableRouter(ValueError):
    pass


@dataclass(frozen=True)
class Router:
    name: str
    layer: int
    """Counted among all of the model's layers, as vLLM does."""
    logits_index: int
    """Where its logits are among its outputs."""
    topk_calls: int = 0
    experts: int = 0
    experts_per_token: int = 0
    gives_probabilities: bool = False
    """What it calls logits have been through a softmax."""

    def run(self, forward: Callable[..., Any], choose: Choose, *args: Any, **kwargs: Any) -> Any:
        with _TopK(self.topk_calls, choose):
            return forward(*args, **kwargs)

    def logits(self, output: Any) -> torch.Tensor:
        return output[self.logits_index] if isinstance(output, tuple) else output


class _TopK(TorchFunctionMode):
    """Lists the calls of `topk`, and leaves the result of one of them to `choose`."""

    def __init__(self, call: int = 0, choose: Choose | None = None) -> None:
        super().__init__()
        self._call, self._choose = call, choose
        self.calls: list[tuple[torch.Tensor, torch.Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func in (torch.topk, torch.Tensor.topk):
            self.calls.append((args[0], result.indices))
            if self._choose and len(self.calls) == self._call:
                return torch.return_types.topk(self._choose(*self.calls[-1]))
        return result


def choice_of(scores: torch.Tensor, indices: torch.Tensor) -> Choice:
    return scores.gather(-1, indices), indices


@contextmanager
def wrapped(model: Model, routers: list[Router], wrapper: Callable[..., Any]) -> Iterator[None]:
    """Calls `wrapper(router, forward, *args, **kwargs)` in place of each router's `forward`."""
    with ExitStack() as stack:
        for router in routers:
            module = model.get_submodule(router.name)
            module.forward = partial(wrapper, router, module.forward)
            stack.callback(delattr, module, "forward")
        yield


def withhold_router_logits(model: Model) -> None:
    """Or transformers keeps every layer's, for a loss of its own. The config stays as it was."""
    for part in _submodels(model):
        if getattr(part.config, "output_router_logits", False):
            part.register_forward_pre_hook(_without_router_logits, with_kwargs=True)


def has_routers(folder: Path) -> bool:
    """From a model's config alone."""
    with torch.device("meta"):
        return bool(_declared_routers(new_model(folder)))


@torch.no_grad()
def find_routers(model: Model, replays: bool) -> list[Router]:
    """Checks each router on a few tokens, and their replay against the model's plain output."""
    declared, measured, chosen = _declared_routers(model), [], {}

    def logits() -> torch.Tensor:
        return model(torch.tensor([PROBE], device=model.device), use_cache=False).logits

    def measure(router: Router, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with _TopK() as topk:
            output = forward(*args, **kwargs)
        measured.append(router := _measured(router, topk.calls, router.logits(output)))
        chosen[router.name] = topk.calls[-1][1]
        if replays:
            _check_other_experts(router, partial(forward, *args, **kwargs))
        return output

    def replay(router: Router, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        indices = chosen[router.name].sort().values  # As engines give them.
        return router.run(forward, lambda scores, _: choice_of(scores, indices), *args, **kwargs)

    if not declared:
        raise UnusableRouter("transformers names no router in it")
    with wrapped(model, declared, measure):
        plain = logits()
    if len({router.layer for router in measured}) < len(measured):
        raise UnusableRouter("it routes more than once in a layer")
    with wrapped(model, measured, replay):
        if not torch.allclose(logits(), plain, atol=TOLERANCE, rtol=0):
            raise UnusableRouter("its output changes when its own choices are replayed")
    return measured


def _submodels(model: Model) -> list[PreTrainedModel]:
    return [module for module in model.modules() if isinstance(module, PreTrainedModel)]


def _without_router_logits(_: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    return args, kwargs | {"output_router_logits": False}


def _declared_routers(model: Model) -> list[Router]:
    """They are the modules from which transformers would record `router_logits`."""
    recorders = []
    for part in _submodels(model):
        declared = part.can_record_outputs.get("router_logits", [])
        recorders += declared if isinstance(declared, list) else [declared]
    routers = {}
    for name, module in model.named_modules():
        for recorder in recorders:
            is_there = f".{recorder.layer_name}." in f"{name}." or not recorder.layer_name
            layer = re.search(r"\.(\d+)\.", name)
            if isinstance(module, recorder.target_class) and is_there and layer:
                routers[name] = Router(name, int(layer[1]), recorder.index)
    return list(routers.values())


def _measured(
    router: Router, calls: list[tuple[torch.Tensor, torch.Tensor]], logits: torch.Tensor
) -> Router:
    shape = len(PROBE), logits.shape[-1]
    if not calls or calls[-1][0].shape != shape or len(calls[-1][1]) != len(PROBE):
        raise UnusableRouter(f"{router.name} does not choose by a top-k over its experts")
    is_normalised = logits.min() >= 0 and (logits.sum(-1) - 1).abs().max() < TOLERANCE
    return replace(
        router,
        topk_calls=len(calls),
        experts=shape[1],
        experts_per_token=calls[-1][1].shape[1],
        gives_probabilities=bool(is_normalised),
    )


def _check_other_experts(router: Router, forward: Callable[[], Any]) -> None:
    """Earlier calls of `topk` rule experts out, so the scores of the last must not be weights."""

    def without_scores(scores: torch.Tensor, indices: torch.Tensor) -> Choice:
        return choice_of(scores * torch.nan, indices)

    if router.topk_calls > 1:
        outputs = router.run(forward, without_scores)
        if any(torch.is_tensor(output) and output.isnan().any() for output in outputs):
            raise UnusableRouter(
                f"{router.name} gives no weight to experts outside the groups that it chose"
            )
