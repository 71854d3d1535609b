"""Makes our top-level packages resolve to us, whatever else on `sys.path` has their names.

A user's `train.py` or `conf/` is then neither imported nor run. This module lies outside those
packages, under a name that no user's file has, so that any process can import it first.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder

import rollout_renames

PACKAGES = ("rollout", "actors", "environments", "train", "parsers", "sandboxes", "conf")
ROOT = os.path.dirname(os.path.abspath(__file__))

_pinned: set[str] = set()


def pin(packages: Sequence[str] = PACKAGES) -> None:
    """Imports none of them. Raises ImportError if another module already has one's name."""
    for name in packages:
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec and not _is_ours(spec):
            raise ImportError(
                f"{_origin(spec)} was imported as {name!r}, which is also the name of a package "
                "of rollout-cluster. Rename it, or do not import it",
                name=name,
            )
    _pinned.update(packages)
    if _OurPackages not in sys.meta_path:
        sys.meta_path[:0] = [_OurPackages, rollout_renames.Finder]
        sys.meta_path.append(_UsersSubmodules)


def pin_in_spawned_children(package: str) -> None:
    """They inherit only `sys.path`, so a folder that shadows the package moves to its end."""

    def shadows(folder: str) -> bool:
        spec = PathFinder.find_spec(package, [folder])
        return bool(spec and spec.loader and not _is_ours(spec))

    sys.path.sort(key=shadows)


class PinsOnUnpickling:
    """A process that unpickles a subclass by value pins before it imports what that refers to."""

    def __init_subclass__(cls) -> None:
        pin()


class _OurPackages:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [ROOT]) if name in _pinned else None


class _UsersSubmodules:
    """Asked last. Finds `environments.mine` in a user's `environments/`, if we have no `mine`."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package = name.rpartition(".")[0]
        if package not in _pinned:
            return None
        folders = filter(_is_users, map(os.path.abspath, [*sys.path, os.curdir]))
        return PathFinder.find_spec(name, [os.path.join(folder, package) for folder in folders])


def _origin(spec: ModuleSpec) -> str:
    """A package's folder, or a module's file."""
    return os.path.realpath(next(iter(spec.submodule_search_locations or ()), spec.origin or ""))


def _is_ours(spec: ModuleSpec) -> bool:
    return _origin(spec) == os.path.realpath(os.path.join(ROOT, spec.name))


def _is_users(folder: str) -> bool:
    """Not this copy of the project, nor any other."""
    return not os.path.exists(os.path.join(folder, os.path.basename(__file__)))
