"""On the cluster, a Harbor task's own time limits outlast the run's."""

import pytest

from tests.environments.harbor.tasks import built
from tests.environments.shipped.terminal_tasks import write_folders
from tests.model_server import ModelServer
from tests.sandboxes.servers import docker_settings  # noqa: F401


@pytest.mark.slow
@pytest.mark.extended
def test_a_long_build_and_long_tests_are_waited_for(cluster, docker_settings, tmp_path):  # noqa: F811
    folder = write_folders(tmp_path / "tasks", {"a": built("RUN sleep 25", passes_if="sleep 25")})
    overrides = [f"env=harbor:{folder}", f"sandbox.docker.host={docker_settings['docker']['host']}"]
    overrides += ["rollout.episode_timeout=10", "cluster.call_timeout=20", "rollout.retries=0"]
    with ModelServer(lambda request: "Done.") as server:
        overrides += ["engine=openai", f"engine.base_url={server.url}", "engine.model=scripted"]
        run = cluster.submit(tmp_path / "run", *overrides, job="evaluate").succeeded()
    assert [sample["reward"] for sample in run.lines("samples.jsonl")] == [1]
