"""Imports the back end that the config names, or says why it cannot be used."""

import pkgutil

from sandboxes.backend import Backend
from sandboxes.config import BACKENDS, backend_path
from sandboxes.extras import install_command
from sandboxes.interface import SandboxError


def load_backend(name: str) -> type[Backend]:
    try:
        backend = pkgutil.resolve_name(backend_path(name))
    except Exception as error:
        if name not in BACKENDS:
            raise SandboxError(
                f"cannot load the sandbox back end {name}: {type(error).__name__}: {error}. "
                "It must be importable on every node that runs sandboxes"
            ) from error
        if not isinstance(error, ImportError):
            raise
        needs = f"the {name} back end needs {error.name}"
        raise SandboxError(f"{needs}: run {install_command(name)}") from error
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise SandboxError(f"{name} is not a subclass of sandboxes.backend.Backend")
    if missing := sorted(backend.__abstractmethods__):
        raise SandboxError(f"the sandbox back end {name} does not define {', '.join(missing)}")
    return backend
