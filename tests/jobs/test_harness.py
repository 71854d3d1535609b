"""Whole runs whose agent or tools are published programs in containers."""

import pytest

from tests.environments.agents.conftest import WITH_PUBLISHED, docker_with_published
from tests.environments.agents.test_harness import MINI
from tests.jobs.mini_teacher import BRIEFLY
from tests.sandboxes.servers import docker_settings  # noqa: F401

CHORES = "environments.file_chores.file_chores_env"


def in_containers(settings):
    settings = docker_with_published(settings)
    volumes = ",".join(f"'{volume}'" for volume in settings["docker"]["volumes"])
    return [
        *("sandbox=docker", f"sandbox.image='{settings['image']}'"),
        f"sandbox.docker.host='{settings['docker']['host']}'",
        f"sandbox.docker.volumes=[{volumes}]",
    ]


@pytest.mark.slow
@pytest.mark.extended
def test_mini_swe_agent_trains_from_inside_its_container(cluster, docker_settings, tmp_path):  # noqa: F811
    settings = [f"env.harness={MINI}{BRIEFLY}", "env.eval_size=0", "train.steps=2"]
    settings += ["model.warm_start.teacher=tests/jobs/mini_teacher.py:demonstrations"]
    settings += ["rollout.group_size=4", "rollout.groups_per_step=2", "cluster=split"]
    run = cluster.submit(tmp_path, *in_containers(docker_settings), *settings).succeeded()

    steps = [m for m in run.metrics() if m["step"]]
    assert [m["episodes/lost"] for m in steps] == [0, 0]
    assert all(m["logprob/mismatch_max"] < 1e-3 for m in steps)
    assert any(m["train/grad_norm"] > 0 for m in steps)
    rows = [row for step in (1, 2) for group in run.groups(step) for row in group["messages"]]
    whole = ["system", "user", "assistant", "tool", "assistant"]
    assert sum([m["role"] for m in row] == whole for row in rows) >= 12


@pytest.mark.slow
@pytest.mark.extended
def test_a_game_with_compaction_and_an_mcp_server_train(cluster, small, docker_settings, tmp_path):  # noqa: F811
    settings = ["env=mix", "env.mix.game.source=examples/guessing_game.py"]
    settings += ["env.mix.game.compact_at_tokens=90", "rollout.snapshot_turns=1"]
    settings += [f"env.mix.git.source={CHORES}", "env.mix.git.eval_size=0"]
    settings += [f"env.mix.git.mcp_servers.git.command={WITH_PUBLISHED}mcp-server-git"]
    settings += ["env.mix.git.mcp_servers.git.tools=[git_log]", "train.steps=1"]
    run = cluster.submit(tmp_path, *small, *in_containers(docker_settings), *settings).succeeded()

    step = run.metrics()[-1]
    assert step["episodes/lost"] == 0 and step["logprob/mismatch_max"] < 1e-3
    assert step["reward/turn_rewards"] < 0
    game, git = (
        [g for g in run.groups(1) if g["group_overrides"]["env"] == n] for n in ("game", "git")
    )
    assert all(len(group["tokens"]) > 4 for group in game) and game
    assert git[0]["group_overrides"]["tools"][-1]["function"]["name"] == "git_log"
