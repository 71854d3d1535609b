"""What a node has: as measured on it, or as `--gpus` describes one that is not here."""

import os
import re
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

GB = 10**9
MIB = 2**20


@dataclass(frozen=True)
class Machine:
    resources: Mapping[str, float]
    """Those that it offers in Ray."""
    gpu_bytes: int | None = None
    """Of its smallest GPU. Like `host_bytes`, None where that is not known."""
    host_bytes: int | None = None

    @property
    def gpus(self) -> int:
        return int(self.resources.get("GPU", 0))


def described(text: str) -> list[Machine]:
    """`8x80` is one node with 8 GPUs of 80 GB, and `4x8x80` is four such nodes."""
    count = r"([1-9]\d{0,3})"
    match = re.fullmatch(rf"(?:{count}x)?{count}x([1-9]\d{{0,3}}(?:\.\d+)?)(?:gb)?", text.lower())
    if not match:
        raise ValueError(
            f"{text!r} describes no GPUs. Write GPUSxGB, as in 1x24 or 8x80, "
            "or NODESxGPUSxGB, as in 4x8x80"
        )
    gpus, size = int(match[2]), int(float(match[3]) * GB)
    return [Machine({"GPU": gpus}, size) for _ in range(int(match[1] or 1))]


def gpu_bytes_here() -> int | None:
    """Asked of nvidia-smi, since torch would take memory on each GPU to tell."""
    query = ["nvidia-smi", "--query-gpu=index,uuid,memory.total", "--format=csv,noheader,nounits"]
    visible = [name for name in os.getenv("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        lines = subprocess.check_output(query, text=True, timeout=60).splitlines()
        return min(
            int(mib) * MIB
            for index, uuid, mib in (line.split(", ") for line in lines)
            if not visible or index in visible or any(map(uuid.startswith, visible))
        )
    return None
