"""The doctor's use of the suite: one model, on whatever engine this machine can run."""

import importlib.metadata
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

from actors.cluster.node_checks import Finding
from actors.config import EngineConfig
from rollout_packages import ROOT
from sandboxes.temporary import temporary_folder
from train.pretrained.description import ModelDescription, write_settings

CHECK_SECONDS = 600
GPU_SHARE = 0.2


def check_model(description: ModelDescription, engine: EngineConfig) -> Finding:
    settings, caveat = _engine_here(engine)
    with temporary_folder("config") as folder:
        write_settings(description.settings, Path(folder) / "config.json")
        # A process of its own, since the suite sets vLLM's variables and may crash with a kernel.
        command = [sys.executable, "-m", "actors.conformance", folder, "--json"]
        command += ["--engine", json.dumps(settings)]
        # Away from the user's folder, whose train.py would shadow our package.
        paths = os.pathsep.join(filter(None, [ROOT, os.getenv("PYTHONPATH")]))
        place: dict[str, Any] = {"cwd": folder, "env": os.environ | {"PYTHONPATH": paths}}
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=CHECK_SECONDS, **place
            )
        except subprocess.TimeoutExpired:
            return Finding("FAIL", "model", f"a tiny copy took over {CHECK_SECONDS} s to check")
    if not (lines := [line for line in done.stdout.splitlines() if line.startswith('{"model"')]):
        said = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
        return Finding("FAIL", "model", f"the check of a tiny copy crashed: {said}")
    return finding_of(json.loads(lines[-1]), description.config.model_type, caveat)


def finding_of(report: dict[str, Any], name: str, caveat: str | None = None) -> Finding:
    if not report["is_tried"]:
        text = f"{name} is not checked, since its config did not shrink ({report['fault']})"
        return Finding("warn", "model", text)
    if report["fault"]:
        fix = " Try engine=transformers" if report["engine"] == "vllm" else ""
        fault = report["fault"].rstrip(".")
        return Finding("FAIL", "model", f"a tiny {name} does not train: {fault}.{fix}")
    text = (
        f"a tiny {name} trains, resumes and exports on {report['engine']} in {report['dtype']}, "
        f"with a logprob gap of {max(report['gaps'].values()):.1g}"
    )
    notes = [*report["notices"], *filter(None, [caveat])]
    return Finding("warn" if caveat else "ok", "model", " ".join([f"{text}.", *notes]))


def _engine_here(engine: EngineConfig) -> tuple[dict[str, Any], str | None]:
    """Returns the settings to check with, and what that leaves unchecked."""
    gpus = GPU_SHARE if torch.cuda.device_count() and engine.gpus != 0 else 0
    # On a CPU the default is float32 wherever it can be, which shows the smallest fault.
    plain = {"backend": "transformers", "dtype": engine.dtype if gpus else None, "gpus": gpus}
    if engine.plugin:
        return plain, "The plugin itself is proved only when the run starts."
    if engine.backend == "vllm" and not (gpus or _has_cpu_vllm()):
        return plain, "vLLM itself is not checked: run this on a node with a GPU."
    return plain | {"backend": engine.backend}, None


def _has_cpu_vllm() -> bool:
    builds = importlib.metadata.packages_distributions().get("vllm", ())
    return any("cpu" in build + importlib.metadata.version(build) for build in builds)
