"""Writes a small Harbor task on the tests' image, and reads it back."""

from environments.harbor.harbor_env import HarborEnv
from tests.environments.shipped.episodes import build
from tests.environments.shipped.terminal_tasks import IMAGE, script_testing, write_folders

COMPOSE = "environment/docker-compose.yaml"
DOCKERFILE = "environment/Dockerfile"
OFFLINE = '[environment]\nnetwork_mode = "no-network"\n'
PREBUILT = f'{OFFLINE}docker_image = "{IMAGE}"\n'


def task(changes=None, passes_if="true"):
    files = {"instruction.md": "Work.", "task.toml": PREBUILT}
    return files | {"tests/test.sh": script_testing(passes_if)} | (changes or {})


def built(lines, changes=None, passes_if="true"):
    files = {"task.toml": OFFLINE, DOCKERFILE: f"FROM {IMAGE}\n{lines}\n"}
    return task(files | (changes or {}), passes_if)


async def env_of(folder, tasks, **config):
    return await build(HarborEnv, dataset_name=write_folders(folder, tasks), **config)


async def item_of(folder, files, **config):
    return (await env_of(folder, {"a": files}, **config)).items[0]
