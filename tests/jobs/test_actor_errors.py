"""What a caller is told of an exception in a real Ray actor."""

import json
import subprocess
import sys
from typing import get_args

import pytest

from actors.rpc.registry import Role
from tests.cluster import PROJECT

MESSAGE = "the user's message"
SUMMARIES = {
    "plain": (f"OSError: [Errno 28] {MESSAGE}", "OSError"),
    "timeout": (f"TimeoutError: {MESSAGE}", "TimeoutError"),
    "of Ray": (f"RayActorError: {MESSAGE}", "RayActorError"),
    "unpicklable": (f"Holding: {MESSAGE}", "NoneType"),
    "unpicklable by RuntimeError": (f"Holding: {MESSAGE}", "NoneType"),
    "not unpicklable": (f"TwoArguments: {MESSAGE}", "NoneType"),
    "unprintable": ("Unprintable", "Unprintable"),
}
IN_ASYNC_ACTORS = {
    "exit": (f"SystemExit: {MESSAGE}", "SystemExit"),
    "cancelled": (f"CancelledError: {MESSAGE}", "CancelledError"),
}


@pytest.fixture(scope="module")
def told(cluster, tmp_path_factory):
    path = tmp_path_factory.mktemp("errors") / "told.json"
    command = [sys.executable, "-m", "tests.jobs.failing_actors", path]
    done = subprocess.run(
        command, env=cluster.environment, cwd=PROJECT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(path.read_text()) | {"log": done.stderr}


@pytest.mark.parametrize("role", [*get_args(Role), "trainer"])
def test_every_role_says_why_it_could_not_start(told, role):
    assert told[role]["text"] == f"{role} 0 failed in start: TwoArguments: {MESSAGE}"
    assert "in start" in told[role]["details"]


@pytest.mark.parametrize("way", ["sync", "stream", "async", "batched"])
def test_any_exception_arrives_and_leaves_its_actor_alive(told, way):
    kinds = SUMMARIES | (IN_ASYNC_ACTORS if way in ("async", "batched") else {})
    for kind, (summary, cause) in kinds.items():
        error = told[f"{way} {kind}"]
        assert error["text"] == f"actor 0 failed in fail: {summary}"
        assert (error["type"], error["by"], error["alive"]) == ("ClusterError", cause, True)
        assert "raise ERRORS[kind]()" in error["details"]


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("answer", "its answer cannot be read: TwoArguments"),
        ("argument", "OwnerDiedError"),
        ("argument, in the caller", "OwnerDiedError"),
    ],
)
def test_a_fault_around_the_method_is_no_death(told, case, words):
    assert words in told[case]["text"]
    assert (told[case]["type"], told[case]["alive"]) == ("ClusterError", True)


def test_a_constructor_that_raises_is_a_death_with_its_message(told):
    error = told["constructor"]
    assert (error["type"], error["alive"]) == ("ActorDied", False)
    assert error["text"].endswith(f"OSError: {MESSAGE}")


def test_an_actor_whose_status_raises_is_given_up_with_its_message(told):
    assert f"engine 0 failed in status: OSError: {MESSAGE}. Its work moves" in told["log"]


def test_a_long_step_is_no_death_while_it_gets_on(told):
    hung = "the trainer finished no micro-batch in cluster.call_timeout=6 s"
    assert told["long steps"] == ["done", hung]
