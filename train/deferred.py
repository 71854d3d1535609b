"""Weights that stay on disk until they are placed, so that no process need hold a whole model.

A model of such weights can be run, copied and given an adapter like any other. A pass reads each
layer as it comes to it, and keeps only the last.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils._pytree import tree_map_only


class Store:
    def __init__(self, read: Callable[[str], dict[str, torch.Tensor]]) -> None:
        """`read` gives the named weight, with any that are read together with it."""
        self._read = read
        self._last: dict[str, torch.Tensor] = {}

    def __getitem__(self, name: str) -> torch.Tensor:
        if name not in self._last:
            self.release()
            self._last = self._read(name)
        return self._last[name]

    def release(self) -> None:
        self._last = {}


class Deferred(torch.Tensor):
    """Looks like a tensor in main memory. Every operation on it gets the values from its store."""

    store: Store
    key: str
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, like: torch.Tensor, store: Store, key: str) -> "Deferred":
        host = torch.device("cpu")
        self = cls._make_wrapper_subclass(cls, like.shape, dtype=like.dtype, device=host)
        self.store, self.key = store, key
        return self

    def read(self) -> torch.Tensor:
        """The values, which belong to the store and must not be changed."""
        return self.store[self.key]

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch.ops.aten.detach.default:
            return cls(args[0], args[0].store, args[0].key)
        if func._schema.is_mutable and isinstance(args[0], cls):
            raise RuntimeError(
                f"{args[0].key} is still on disk, so it cannot be changed. "
                "Give the model to a Policy first, or load it with load_model"
            )
        args, kwargs = tree_map_only(cls, cls.read, (args, kwargs or {}))
        return func(*args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> torch.Tensor:
        twin = self.detach()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin


def replace_tensors(
    root: torch.nn.Module, new_values: Callable[[torch.Tensor], torch.Tensor]
) -> None:
    """For each parameter and buffer. Tied ones stay tied, and ordinary ones the same objects."""
    done: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
    for module in root.modules():
        own = [*module._parameters.items(), *module._buffers.items()]
        for name, old in own:
            if old is not None:
                # A pass can make two buffers one, and only the first rank has run any.
                if id(old) not in done or name in module._buffers:
                    done[id(old)] = old, _with_values(old, new_values(old))
                if (new := done[id(old)][1]) is not old:
                    setattr(module, name, new)


@contextmanager
def releasing(model: torch.nn.Module) -> Iterator[None]:
    """Afterwards frees what the model's stores read last."""
    stores = {p.store for p in model.parameters() if isinstance(p, Deferred)}
    try:
        yield
    finally:
        for store in stores:
            store.release()


def loaded(tensor: torch.Tensor, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    if isinstance(tensor, Deferred):
        return tensor.read().to(device, dtype, copy=True)
    return tensor.detach().to(device, dtype)


def _with_values(old: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    if values is old:
        return old
    if not (isinstance(old, Deferred) or old.is_meta):
        old.data = values
        return old
    is_parameter = isinstance(old, torch.nn.Parameter)
    return torch.nn.Parameter(values, old.requires_grad) if is_parameter else values
