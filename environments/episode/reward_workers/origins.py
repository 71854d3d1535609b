"""Tells a user's code from installed libraries."""

import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_OURS = str(Path(__file__).parents[2])


def is_library(module: str) -> bool:
    return module in sys.builtin_module_names or _file_of(module).startswith(_LIBRARIES)


def is_users(kind: type) -> bool:
    return not is_library(kind.__module__)


def users_classes(env: object) -> list[type]:
    """The environment's classes, without the bases that this package provides."""
    own = filter(is_users, type(env).__mro__)
    return [kind for kind in own if not _file_of(kind.__module__).startswith(_OURS)]


def _file_of(module: str) -> str:
    found = sys.modules.get(module)
    # Not getattr, which would make a lazy module load.
    return str(vars(found).get("__file__") or "") if isinstance(found, ModuleType) else ""
