"""Triton builds a C extension for Python when it first runs a kernel, and so needs a compiler.

vLLM on a GPU and the trainer's FlexAttention both use it. This follows triton/runtime/build.py.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

SOURCE = "#include <dlfcn.h>\n#include <stdlib.h>\n#include <Python.h>\n"
INSTALL_COMPILER = "Install gcc and libc6-dev (on Red Hat, gcc and glibc-devel)"


def why_triton_cannot_build() -> str | None:
    """Builds an empty extension as Triton would. Returns what is wrong, and its fix."""
    if not (compiler := find_compiler()):
        if (own := os.getenv("CC")) is not None:
            return f"CC={own!r} is no program. Set it to a C compiler, with no flags, or unset it"
        return f"there is no gcc or clang on PATH. {INSTALL_COMPILER}, or set CC"
    if not Path(headers := python_headers(), "Python.h").exists():
        python = "python{}.{}".format(*sys.version_info)
        return f"{headers} lacks Python.h. Install {python}-dev (on Red Hat, {python}-devel)"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "empty.c").write_text(SOURCE)
        command = [compiler, "empty.c", "-shared", "-fPIC", "-o", "empty.so", f"-I{headers}"]
        try:
            subprocess.run(
                command, cwd=folder, capture_output=True, text=True, timeout=60, check=True
            )
        except (OSError, subprocess.SubprocessError) as error:
            lines = str(getattr(error, "stderr", None) or error).splitlines()
            reason = next((line for line in lines if "error" in line), lines[0])
            return f"{compiler} builds no Python extension ({reason}). {INSTALL_COMPILER}"
    return None


def find_compiler() -> str | None:
    names = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    return next((os.path.abspath(path) for path in map(shutil.which, names) if path), None)


def python_headers() -> str:
    scheme = sysconfig.get_default_scheme()
    # Debian's own scheme points into /usr/local, where its headers are not.
    return sysconfig.get_path("include", "posix_prefix" if scheme == "posix_local" else scheme)
