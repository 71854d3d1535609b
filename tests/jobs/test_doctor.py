"""The doctor, on the shared cluster and on single checks."""

import ctypes
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from actors.cluster.node_checks import Needs, check_node, check_versions
from actors.config import EngineConfig
from rollout.jobs.doctor import _check_server
from sandboxes.config import SandboxConfig
from tests.namesakes import Namesakes


def test_each_role_is_checked_on_its_nodes_and_every_failure_is_named(cluster, tmp_path):
    (tmp_path / "file").touch()
    faults = [f"run.dir={tmp_path}/file/run", "cluster.trainer_resource=absent"]
    faults += ["sandbox=docker", f"sandbox.docker.host=unix://{tmp_path}/none.sock"]
    overrides = ["cluster=split", "engine=transformers", "env.tool_call_parser=mistral", *faults]
    command, namesakes = ["rollout", "doctor", *overrides], Namesakes(tmp_path / "mine", "rollout")
    done = subprocess.run(
        command, env=cluster.environment, cwd=namesakes.folder, capture_output=True, text=True
    )
    parts = dict(re.findall(r"^(\S.*)\n((?:  .*\n)+)", done.stdout, re.M))

    assert namesakes.executed() == []
    assert done.returncode == 1
    assert done.stderr.endswith("these checks failed: run folder, resources, sandboxes\n")
    assert "Traceback" not in done.stdout + done.stderr
    driver, room, engine, sandbox = parts.values()
    assert list(parts)[2:] == ["Node 127.0.0.2 (engine)", "Node 127.0.0.4 (sandbox)"]
    assert "Choose another run.dir" in driver
    assert re.search("warn .* writes hermes calls, and the parser reads mistral", driver)
    assert """ray start --resources='{"absent": 1}'""" in room
    assert ("GPUs" in engine, "sandboxes" in engine) == (True, False)
    assert ("GPUs" in sandbox, "none.sock" in sandbox) == (False, True)


def test_a_node_is_told_what_it_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "playwright", None)
    needs = Needs(EngineConfig(backend="transformers"), SandboxConfig(), ["browser_click"], {})
    findings = check_node(["trainer", "sandbox"], 64, needs)
    failed = {finding.subject: finding.text for finding in findings if finding.status == "FAIL"}
    assert "Ray offers 64" in failed["GPUs"]
    assert re.search(r"pip install .*\[browser\]", failed["tools"])
    assert "sandboxes" not in failed


@pytest.mark.parametrize(
    ("built_for", "driver", "gpus", "said"),
    [
        ("13.0", ("570.86.15", 12080), 1, "FAIL 570.86.15 .* up to 12.8, .* 13.0.* driver 580 or"),
        ("13.0", ("570.86.15", 12080), 0, "warn .* driver 580 or newer"),
        ("13.2", ("580.65.06", 13000), 1, "ok 580.65.06"),
        ("13.0", ("570.86.15", 13000), 1, "ok 570.86.15"),  # With forward compatibility.
        ("12.8", ("470.57.02", 11040), 1, "FAIL .* driver 525 or newer"),
        ("14.0", ("580.65.06", 13000), 1, "FAIL .* driver for CUDA 14"),
        ("13.0", None, 1, "FAIL libcuda.so.1 is missing.* --gpus all"),
        ("13.0", None, 0, "$"),
        (None, ("470.57.02", 11040), 0, "$"),
    ],
)
def test_nvidias_driver_must_run_torchs_cuda(built_for, driver, gpus, said, tmp_path, monkeypatch):
    def get_version(pointer):
        pointer._obj.value = driver[1]

    def load(name, real=ctypes.CDLL):
        if driver and name == "libcuda.so.1":
            return SimpleNamespace(cuDriverGetVersion=get_version)
        return real(str(tmp_path / name))

    monkeypatch.setattr("torch.version.cuda", built_for)
    monkeypatch.setattr(ctypes, "CDLL", load)
    if driver:
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho {driver[0]}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    needs = Needs(EngineConfig(backend="transformers"), SandboxConfig(), [], {})
    findings = [f for f in check_node(["trainer"], gpus, needs) if f.subject == "GPU driver"]
    assert re.match(said, "".join(f"{finding.status} {finding.text}" for finding in findings))


def test_a_node_must_have_the_drivers_versions():
    assert check_versions({"transformers": "5.0.0"}).text.endswith("Install transformers==5.0.0")


@pytest.mark.parametrize(
    ("key", "said"), [("right", "answers"), ("wrong", "refuses the key"), (None, "wants a key")]
)
async def test_an_external_server_is_asked_whether_it_takes_the_key(key, said):
    async def models(request):
        return web.Response(
            status=200 if request.headers.get("Authorization") == "Bearer right" else 401
        )

    app = web.Application()
    app.router.add_get("/v1/models", models)
    async with TestServer(app) as server:
        engine = EngineConfig(backend="openai", base_url=str(server.make_url("/v1")), api_key=key)
        assert said in (await _check_server(engine)).text
    assert "does not answer" in (await _check_server(engine)).text
