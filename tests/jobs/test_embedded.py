"""Runs that embed their own Ray, as `make run` does."""

import ipaddress
import json
import os
import re
import secrets
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc
import psutil
import pytest
from transformers import AutoModelForCausalLM

from actors.cluster.connect import prepare_process
from actors.config import ClusterConfig
from tests.cluster import PROJECT, Run, processes_marked, run_command, user_environment, wait_until
from tests.namesakes import Namesakes

FORKED = ("ray::Trainer", "ray::Engine", "VLLM::EngineCore", "ray::RewardActor")
DRIVER = """
import json, os, subprocess, sys, time
from actors.cluster.connect import connect, prepare_process
from actors.config import ClusterConfig
from sandboxes.temporary import temporary_folder

prepare_process(ClusterConfig())
with connect(ClusterConfig()):
    import ray

    @ray.remote
    class Busy:
        def settle(self):
            self.folder = temporary_folder("busy")
            subprocess.run(["setsid", "-f", "sleep", "600"])

        def work(self):
            time.sleep(600)

    ray.get((actor := Busy.remote()).settle.remote())
    actor.work.remote()
    address = ray.get_runtime_context().gcs_address
    print(json.dumps([address, os.environ.get("RAY_AUTH_TOKEN")]), flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def temp():
    """Longer than a Unix socket's whole path may be."""
    with tempfile.TemporaryDirectory(prefix="t" * 110) as folder:
        os.chmod(folder, 0o755)  # Sandboxes run as other users.
        yield Path(folder)


@contextmanager
def training(overrides, folder, temp, wrapper=()):
    """Gives the command, and a function that lists its processes, once it has taken a step."""
    mark, log = secrets.token_hex(8), folder / "output.log"
    environment = user_environment(TEST_MARK=mark, TMPDIR=str(temp), TERMINAL_SANDBOX_DIR=str(temp))
    command = ["rollout", "train", *overrides, "train.steps=1000", "env.eval_size=4"]
    namesakes = Namesakes(folder / "mine", "rollout")
    with log.open("w") as output:
        process = subprocess.Popen(
            [*wrapper, *command, f"run.dir={folder / 'run'}"],
            env=environment,
            cwd=namesakes.folder,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )

    def stepped():
        assert namesakes.executed() == []
        assert process.poll() is None, log.read_text()
        return re.search(r"step +1/", log.read_text())

    try:
        wait_until(stepped, "the first step", seconds=500)
        # Sandboxes have an empty environment, so they are found by descent.
        children = psutil.Process(process.pid).children(recursive=True)
        yield process, lambda: {*processes_marked(mark), *filter(_alive, children)}
    finally:
        for leftover in processes_marked(mark):
            with suppress(psutil.Error):
                leftover.kill()
        process.wait()


def test_a_vllm_run_stays_on_loopback_outlives_its_core_and_ends_on_ctrl_c(small, tmp_path, temp):
    trace = tmp_path / "network.trace"
    strace = ["strace", "-DD", "-f", "--seccomp-bpf", "-qq", "-e", "signal=none", "-o", trace]
    strace += ["-e", "trace=connect,bind,sendto"]
    with training([*small, "engine=vllm"], tmp_path, temp, strace) as (process, running):
        names = {p.name() for p in running() if _alive(p)}
        assert {"raylet", "bwrap", "VLLM::EngineCore"} <= names
        forks = [p for p in running() if _alive(p) and p.name().startswith(FORKED)]
        assert {p.name().partition(".")[0] for p in forks if _is_fork(p)} >= set(FORKED)
        listening = {c.laddr.ip for p in running() for c in _sockets(p) if c.status == "LISTEN"}
        assert listening
        assert [address for address in listening if not _is_loopback(address)] == []

        (core,) = (p for p in running() if _alive(p) and p.name() == "VLLM::EngineCore")
        core.kill()
        log = tmp_path / "output.log"
        wait_until(lambda: re.search(r"engine 1 is ready.*\nstep", log.read_text(), re.S), "it")

        os.killpg(process.pid, signal.SIGINT)  # As a terminal sends it.
        _assert_clean_exit(process, running, tmp_path, temp, 130, "rollout: interrupted")

    calls = [line for line in trace.read_text().splitlines() if "AF_INET" in line]
    assert any("connect(" in call for call in calls)
    address = re.compile(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"')
    outgoing = [call for call in calls if "bind(" not in call]
    assert [c for c in outgoing if not all(map(_is_loopback, address.findall(c)))] == []


@contextmanager
def bare_cluster(temp):
    """Gives the driver, the address, the token, and a function that lists the processes."""
    mark = secrets.token_hex(8)
    environment = user_environment(TEST_MARK=mark, TMPDIR=str(temp))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", DRIVER]
    with subprocess.Popen(command, env=environment, cwd=PROJECT, **pipes) as driver:
        try:
            yield driver, *json.loads(driver.stdout.readline()), lambda: processes_marked(mark)
        finally:
            for leftover in processes_marked(mark):
                with suppress(psutil.Error):
                    leftover.kill()


def test_a_bare_cluster_wants_its_token_and_dies_with_its_driver(temp):
    with bare_cluster(temp) as (driver, address, token, running):
        assert "raylet" in {process.name() for process in running()}
        programs = {Path(word).name for process in running() for word in _command(process)}
        assert not programs & {"dashboard.py", "monitor.py", "ray::IDLE"}
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            ask = channel.unary_unary("/ray.rpc.NodeInfoGcsService/GetClusterId")
            assert ask(b"", metadata=[("authorization", f"Bearer {token}")], timeout=60)
            for other in ([], [("authorization", f"Bearer {'0' * 64}")]):
                with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
                    ask(b"", metadata=other, timeout=60)

        assert list(temp.glob("rollout-ray-*/rollout-busy-*"))
        driver.kill()
        wait_until(lambda: not running(), "Ray's processes to end", seconds=30)
    assert list(temp.iterdir()) == []


@pytest.mark.parametrize("variables", [{}, {"RAY_AUTH_TOKEN": ""}])
def test_each_embedded_cluster_has_a_long_token_of_its_own(monkeypatch, variables):
    tokens = set()
    for _ in range(2):
        monkeypatch.setattr(os, "environ", dict(variables))
        prepare_process(ClusterConfig())
        tokens.add(os.environ["RAY_AUTH_TOKEN"])
    assert list(map(len, tokens)) == [64, 64]


@pytest.mark.slow
def test_sigterm_takes_a_checkpoint_and_leaves_nothing(small, tmp_path, temp):
    with training([*small, "train.checkpoint_every=500"], tmp_path, temp) as (process, running):
        os.killpg(process.pid, signal.SIGTERM)  # As `timeout` sends it.
        _assert_clean_exit(
            process, running, tmp_path, temp, 143, "The same command resumes the run."
        )
    step = Run(0, "", tmp_path / "run").metrics()[-1]["step"]
    assert (tmp_path / "run" / "checkpoints" / f"step-{step}" / "model").is_dir()


@pytest.mark.slow
@pytest.mark.extended
def test_distilgpt2_trains(tmp_path):
    shape = ["rollout.group_size=4", "rollout.groups_per_step=2", "env.eval_size=2"]
    short = ["model.warm_start.steps=2", "train.steps=2", "env.max_agent_turns=1"]
    command = ["rollout", "train", "model=distilgpt2", "env.max_token_length=16", *shape, *short]
    run = run_command(command, tmp_path, user_environment()).succeeded()

    assert [m["logprob/mismatch_max"] < 1e-3 for m in run.metrics()[1:]] == [True, True]
    assert AutoModelForCausalLM.from_pretrained(run.model(2)).config.tie_word_embeddings


def _command(process):
    with suppress(psutil.Error):
        return process.cmdline()
    return []


def _is_fork(process):
    return any(word.startswith("actors.preloads:") for word in process.parent().cmdline())


def _assert_clean_exit(process, running, folder, temp, code, last_words):
    assert process.wait(120) == code
    output = (folder / "output.log").read_text()
    assert output.endswith(f"{last_words}\n")
    # vLLM logs the death of its core with a traceback of its own.
    assert [
        line for line in output.splitlines() if "Traceback" in line and "async_llm" not in line
    ] == []
    wait_until(lambda: not running(), "the run's processes to end", seconds=10)
    assert [path.name for path in temp.iterdir() if path.name.startswith(("rollout", "ray"))] == []


def _alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _sockets(process):
    with suppress(psutil.Error):
        return process.net_connections()
    return []


def _is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
