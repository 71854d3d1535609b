"""Lets vLLM import a text model without torchvision, which has no build beside the CPU's torch.

Some text models, such as Qwen3.5's, share a module with their vision wrapper. It imports image
processors that text never reaches, and those import torchvision.
"""

import importlib.util
import re
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PROCESSOR = re.compile(r"transformers\.models\.\w+\.(image|video)_processing_(?!pil_|auto)\w+")


def allow_imports() -> bool:
    """Returns whether torchvision is missing. If it is there, nothing changes."""
    if importlib.util.find_spec("torchvision"):
        return False
    if _Placeholders not in sys.meta_path:
        sys.meta_path.insert(0, _Placeholders)
    return True


def register(architecture: str) -> None:
    """Imports such a model here. vLLM would do it in a new process, without the placeholders."""
    from vllm.model_executor.models.registry import ModelRegistry

    modules = {name: getattr(m, "module_name", None) for name, m in ModelRegistry.models.items()}
    wrappers = {module for name, module in modules.items() if "ConditionalGeneration" in name}
    if (module := modules.get(architecture)) and module in wrappers and allow_imports():
        model_class = ModelRegistry.models[architecture].load_model_cls()
        ModelRegistry.register_model(architecture, model_class)


class _Placeholders(Loader):
    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, cls()) if _PROCESSOR.fullmatch(name) else None

    def exec_module(self, module: ModuleType) -> None:
        def placeholder(name: str) -> type:
            if name.startswith("__"):
                raise AttributeError(name)
            return type(name, (_Missing,), {})

        vars(module)["__getattr__"] = placeholder


class _Missing:
    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise ImportError(f"{type(self).__name__} needs torchvision, and only text is supported")
