"""The report: what the machine is, and how each test went. It lists no environment variable."""

import os
import platform
import re
import subprocess
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

from actors.cluster.triton_check import find_compiler, why_triton_cannot_build
from actors.worker_process import usable_cores
from deploy.gpu_check.runner import Result

PACKAGES = re.compile(r"torch|vllm.*|triton|ray|transformers|peft|flashinfer.*|nvidia-nccl.*")
SECRET_NAME = re.compile(r"TOKEN|KEY|SECRET|PASSW|CREDENTIAL|AUTH", re.IGNORECASE)
SHORTEST_SECRET = 8
STATUSES = "passed", "failed", "skipped", "not run"


def machine() -> dict[str, str]:
    import torch

    packages = {f"{p.name} {p.version}" for p in metadata.distributions() if _is_listed(p)}
    fields = "--query-gpu=name,memory.total,memory.used,compute_cap,driver_version"
    return {
        "Commit": _output("git", "describe", "--always", "--dirty"),
        "System": f"{platform.platform()}, Python {platform.python_version()}",
        "Host": f"{usable_cores()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB",
        "Packages": ", ".join(sorted(packages)),
        "CUDA of torch": torch.version.cuda or "none",
        "GPUs that torch sees": str(torch.cuda.device_count()),
        "GPUs and driver": _output("nvidia-smi", fields, "--format=csv"),
        "Compiler for Triton": why_triton_cannot_build() or str(find_compiler()),
    }


def summary(results: Sequence[Result]) -> str:
    counts = Counter(result.status for result in results)
    return ", ".join(f"{counts[status]} {status}" for status in STATUSES)


def line(result: Result) -> str:
    why = f": {result.why[:200]}" if result.why else ""
    return f"{result.status:8}{result.seconds:6.1f} s  {result.test}{why}"


def render(heading: str, facts: dict[str, str], results: Sequence[Result]) -> str:
    """Secrets go before any text is cut short, since a part of one would not be recognised."""
    results = [Result(r.test, r.status, redact(r.why), r.seconds, r.details) for r in results]
    parts = [
        heading,
        "\n".join(f"{name}: {value}".replace("\n", "\n    ") for name, value in facts.items()),
        "\n".join(map(line, results)),
        *(f"===== {r.test}\n{r.details}" for r in results if r.status == "failed"),
    ]
    return redact("\n\n".join(parts)) + "\n"


def redact(text: str) -> str:
    """A traceback or a log may quote a key, a password in a URL, or the user's home folder."""
    for name, value in os.environ.items():
        if SECRET_NAME.search(name) and len(value) >= SHORTEST_SECRET:
            text = text.replace(value, f"<{name}>")
    text = re.sub(r"(?<=://)[^/\s@]+@", "<user>@", text)
    return text.replace(f"{Path.home()}/", "~/")


def _is_listed(package: metadata.Distribution) -> bool:
    return bool(PACKAGES.fullmatch(package.name or ""))


def _output(*command: str) -> str:
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(
            command, text=True, stderr=subprocess.DEVNULL, timeout=60
        ).strip()
    return f"unknown, since {command[0]} did not run"
