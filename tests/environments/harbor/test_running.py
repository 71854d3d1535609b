"""Tasks in real containers. Each one's test passes only if it is run as Harbor would run it."""

import docker
import pytest

from environments.benchmarks.terminalbench_2.terminalbench2_env import TerminalBench2EvalEnv
from environments.harbor.harbor_env import HarborEnv
from tests.cluster import PROJECT
from tests.environments.harbor.tasks import COMPOSE, OFFLINE, PREBUILT, built, env_of, task
from tests.environments.shipped.episodes import build, evaluate, idle, rewards, running
from tests.environments.shipped.terminal_tasks import IMAGE, write_folders
from tests.sandboxes.stacks import GREETER

PREPARES = """ENTRYPOINT ["sh", "-c", "echo $$ >/made; exec \\"$@\\"", "-"]"""
SERVICES = f"""
services:
  main:
    depends_on: {{web: {{condition: service_healthy}}}}
    volumes: [shared:/shared]
  web:
    build: web
    command: sh -c 'perl /serve.pl'
    depends_on: {{seed: {{condition: service_completed_successfully}}}}
    healthcheck: {{test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/80"]}}
  seed:
    image: {IMAGE}
    command: cp /word /shared/
    volumes: [./word:/word, shared:/shared]
"""
TASKS = {
    "entry-point": built(PREPARES, passes_if="[[ $(</made) == 1 ]]"),
    "inherited-workdir": task(
        {"task.toml": PREBUILT.replace(IMAGE, "has-workdir")}, passes_if="[[ $PWD == /srv ]]"
    ),
    "own-workdir": built(
        'WORKDIR /srv\nENTRYPOINT ["sh", "-c", "pwd >/began; exec \\"$@\\"", "-"]',
        {"task.toml": OFFLINE + "workdir = '/new'"},
        passes_if="[[ $PWD == /new && $(</began) == /srv ]]",
    ),
    "files-beside-image": task(
        {
            "task.toml": PREBUILT + "healthcheck = {command = 'touch /checked'}",
            "environment/bin/run": "true",
        },
        passes_if="[[ $PWD == / && -e /checked ]] && bin/run",
    ),
    "modes": built(
        "COPY . /task/\nCOPY plain /tests/kept",
        {"environment/plain": "#!/bin/sh", "environment/bin/run": "true"},
        passes_if="[[ ! -x /task/plain && -x /task/bin/run && -d /task/empty && -e /tests/kept ]]",
    ),
    "image-user": built(
        "USER nobody", passes_if="[[ $(whoami) == nobody ]] && touch /logs/agent/a"
    ),
    "named-user": task(
        {"task.toml": PREBUILT + "[agent]\nuser = 'daemon'\n[verifier]\nuser = 'daemon'"},
        passes_if="[[ $(whoami) == daemon ]] && grep -q 'NoNewPrivs:.0' /proc/self/status",
    ),
    "shebang": task(
        {"tests/test.sh": "#!/usr/bin/perl\nopen F, '>/logs/verifier/reward.txt'; print F 1;"}
    ),
    "services": task(
        {
            COMPOSE: SERVICES,
            "environment/word": "seeded",
            "environment/web/Dockerfile": f"FROM {IMAGE}\nCOPY serve.pl /",
            "environment/web/serve.pl": GREETER,
        },
        passes_if="[[ $(cat </dev/tcp/web/80) == hello && $(</shared/word) == seeded ]]",
    ),
}


@pytest.fixture
def engine(docker_settings):
    with docker.APIClient(docker_settings["docker"]["host"], version="auto") as api:
        yield api


async def test_tasks_mean_what_they_mean_in_harbor(tmp_path, docker_settings, engine):
    container = engine.create_container(IMAGE, "true", working_dir="/srv")
    engine.commit(container, "has-workdir")
    engine.remove_container(container)
    env = await env_of(tmp_path, TASKS)
    for program in tmp_path.glob("*/environment/bin/run"):
        program.chmod(0o755)
    (tmp_path / "modes/environment/empty").mkdir()
    samples = await evaluate(env, idle, docker_settings)
    assert rewards(samples) == dict.fromkeys(TASKS, 1), [s["error"] for s in samples.values()]


async def test_a_task_that_is_never_healthy_is_lost(tmp_path, docker_settings):
    toml = PREBUILT + "healthcheck = {command = 'false', retries = 2, interval_sec = 0.01}"
    env = await env_of(tmp_path, {"a": task({"task.toml": toml})})
    sample = (await evaluate(env, idle, docker_settings))["a"]
    assert sample["lost"] == "sandbox" and "health check failed" in sample["error"]


async def test_other_back_ends_refuse_what_needs_docker(tmp_path):
    tasks = {name: TASKS[name] for name in ("entry-point", "services", "named-user", "shebang")}
    folder = write_folders(tmp_path, tasks)
    for env_class, spared in (HarborEnv, set()), (TerminalBench2EvalEnv, {"shebang"}):
        samples = await evaluate(await build(env_class, dataset_name=folder), idle)
        refused = {name for name, s in samples.items() if "as Docker Compose would" in s["error"]}
        assert refused == tasks.keys() - spared


async def test_the_example(docker_settings, engine):
    engine.tag(IMAGE, "debian", "bookworm-slim")
    folder = PROJECT / "examples/harbor"
    env = await build(HarborEnv, dataset_name=str(folder))
    solution = (folder / "busiest-visitor/solution/solve.sh").read_text()
    for policy, reward in (running(solution), 1), (idle, 0):
        assert rewards(await evaluate(env, policy, docker_settings)) == {"busiest-visitor": reward}
