"""Finds the package around a user's file, so that its relative and absolute imports work."""

import hashlib
import importlib.util
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec
from pathlib import Path


def package_of(file: Path) -> str:
    """Returns the name of the file's folder as a package, and extends `sys.path` to reach it."""
    folder = top = file.parent
    while (top / "__init__.py").is_file() and (top.parent / "__init__.py").is_file():
        top = top.parent
    # Atropos and hermes-agent keep environments there, often without an `__init__.py`.
    top = next((above for above in file.parents if above.name == "environments"), top)
    parts = folder.relative_to(top.parent).parts
    extend_path(folder)
    if top.name == "environments" or (top / "__init__.py").is_file():
        extend_path(top.parent)
        # Our own `environments` is the parent of a user's folders in theirs.
        depth = 2 if top.name == "environments" else 1
        if _resolves_to(".".join(parts[:depth]), top.parent.joinpath(*parts[:depth])):
            return ".".join(parts)
    # Its name is taken, or it has none.
    alias = f"_package_{hashlib.sha256(top.name.encode()).hexdigest()[:8]}"
    spec = ModuleSpec(alias, None, is_package=True)
    root = sys.modules.setdefault(alias, importlib.util.module_from_spec(spec))
    root.__path__.insert(0, str(top))
    return ".".join((alias, *parts[1:]))


def extend_path(folder: Path) -> None:
    """At the end, so that a user's file never shadows a library."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _resolves_to(name: str, folder: Path) -> bool:
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name)
        places = spec.submodule_search_locations if spec else None
        return folder in (Path(place).resolve() for place in places or ())
    return False
