"""`rollout doctor` builds a real extension with the compiler that Triton would take."""

import shutil
import sys

import pytest
import torch

from actors.cluster import triton_check
from actors.cluster.node_checks import Needs, check_node
from actors.config import EngineConfig
from sandboxes.config import SandboxConfig
from tests.models import needs_gpus

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


@pytest.fixture(autouse=True)
def no_own_compiler(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr("actors.cluster.node_checks._check_vllm", lambda: None)


def check(roles=("trainer",), gpus=1, backend="vllm"):
    findings = check_node(
        roles, gpus, Needs(EngineConfig(backend=backend), SandboxConfig(), (), {})
    )
    return next((f"{f.status} {f.text}" for f in findings if f and f.subject == "compiler"), None)


@needs_gcc
def test_only_nodes_that_run_triton_are_checked():
    assert check() == check(["engine"]) and check().startswith(f"ok {shutil.which('gcc')}")
    assert [check(gpus=0), check([]), check(["engine"], backend="transformers")] == [None] * 3


def test_a_missing_compiler_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert check().startswith("FAIL") and "Install gcc" in check()


def test_cc_is_taken_as_one_program_as_triton_takes_it(monkeypatch):
    monkeypatch.setenv("CC", "gcc -O2")
    assert "CC='gcc -O2' is no program" in check()


@needs_gcc
def test_missing_headers_are_named(monkeypatch, tmp_path):
    monkeypatch.setattr(triton_check, "python_headers", lambda: str(tmp_path))
    assert f"lacks Python.h. Install python3.{sys.version_info.minor}-dev" in check()


@needs_gcc
def test_a_compiler_without_the_c_librarys_headers_is_named(monkeypatch, tmp_path):
    (tmp_path / "cc").write_text('#!/bin/sh\nexec gcc -nostdinc "$@"\n')
    (tmp_path / "cc").chmod(0o755)
    monkeypatch.setenv("CC", str(tmp_path / "cc"))
    assert "dlfcn.h" in check() and "libc6-dev" in check()


@needs_gpus(1)
def test_triton_builds_a_kernel_where_the_doctor_says_that_it_can():
    assert check().startswith("ok"), check()
    ones = torch.ones(8, device="cuda")
    assert torch.compile(lambda x: 2 * x + 1)(ones).tolist() == [3] * 8
