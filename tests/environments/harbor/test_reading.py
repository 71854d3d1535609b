"""What a task's folder means, and what is refused. Nothing here starts a container."""

from dataclasses import replace

import pytest

from environments import evaluation
from environments.data.jsonl import ResultLog
from environments.data.text_files import InputError
from environments.harbor.harbor_env import HarborEnv
from rollout.config.compose import compose
from sandboxes.stack import HealthCheck, Mount
from tests.environments.harbor.tasks import COMPOSE, PREBUILT, built, env_of, item_of, task


@pytest.mark.parametrize(
    ("text", "prompt"),
    [
        ("<!-- A Canary 1 -->\n # canary 2\n\n# Title\nWork.\n", "# Title\nWork."),
        ("\ufeff# canary\r\nWork.", "Work."),
        ("Feed the canary.\n# canary", "Feed the canary.\n# canary"),
    ],
)
async def test_only_a_leading_canary_is_stripped(tmp_path, text, prompt):
    assert (await item_of(tmp_path, task({"instruction.md": text}))).instruction == prompt


async def test_an_evaluation_whose_prompts_had_their_canary_still_resumes(tmp_path):
    item = await item_of(tmp_path / "tasks", task({"instruction.md": "# canary\nWork.\n"}))
    now = HarborEnv(*HarborEnv.config_init()).make_task(item)
    log = ResultLog(tmp_path / "samples.jsonl")

    def resumes_after(prompt):
        earlier = replace(now, messages=[{"role": "user", "content": prompt}])
        log.replace([{"task": 0, "lost": None, "fingerprint": evaluation._fingerprint(earlier)}])
        return len(evaluation.scored_samples(log, [now])) == 1

    assert resumes_after("# canary\nWork.") and resumes_after("Work.")
    with pytest.raises(evaluation.OtherTasks):
        resumes_after("Rest.")


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("[[steps]]\nname = 'a'", r"\[\[steps\]\] is not"),
        ("os = 'windows'", "os = 'windows' is not"),
        ("skills_dir = '/s'", "skills_dir is not"),
        ("mcp_servers = [{name = 'a'}]", "mcp_servers is not"),
        ("workdir = 'app'", "must be an absolute path"),
        ("healthcheck = {retries = 2}", "no column command"),
        ("env = {KEY = '${KEY:-}'}", "host's variables are not passed"),
        ("[agent]\nnetwork_mode = 'public'", "network_mode = 'public' is not"),
        ("[agent]\nuser = 'nobody'", "different users"),
        ("[verifier]\nenvironment_mode = 'separate'", "'separate' is not"),
        ("[[verifier.collect]]\ncommand = 'ls'", "collect is not"),
    ],
)
async def test_a_setting_that_cannot_be_honoured_is_refused(tmp_path, toml, message):
    with pytest.raises(InputError, match=message):
        await item_of(tmp_path, task({"task.toml": PREBUILT + toml}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task.toml": PREBUILT.replace("no-network", "allowlist")}, "'allowlist' is not"),
        ({"tests/.harborignore": "*.py"}, "harborignore file is not"),
        ({"instruction.md": "# canary"}, "empty, but for its canary"),
        ({COMPOSE: "services: {a: {image: $A}}", "environment/.env": "A=b"}, ".env file are not"),
        ({COMPOSE: "include: [../a.yaml]\nservices: {}"}, "include: .* is not supported"),
        ({COMPOSE: "services: {}\nnetworks: {a: {external: true}}"}, "external: true is not"),
        ({COMPOSE: "services: {}\nnetworks: {a: {driver: macvlan}}"}, "macvlan is not"),
        ({COMPOSE: "services: {}\nvolumes: {a: {driver_opts: {device: /}}}"}, "driver_opts"),
        ({COMPOSE: "services: {a: {}}"}, "a has neither an image nor a build"),
        ({COMPOSE: "services: [\n"}, "docker-compose.yaml, line 2"),
        ({COMPOSE: "- a"}, "must hold `services:`"),
    ],
)
async def test_a_file_that_cannot_be_honoured_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        await item_of(tmp_path, task(changes))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("privileged: true", "services.main.privileged: true is not supported"),
        ("network_mode: host", "network_mode: host is not supported"),
        ("pid: host", "pid: host is not supported"),
        ("cap_add: [SYS_ADMIN]", "cap_add: .* is not supported"),
        ("devices: [/dev/kvm]", "devices: .* is not supported"),
        ("env_file: /etc/environment", "env_file: .* is not supported"),
        ("volumes: ['/var/run/docker.sock:/s']", "docker.sock is a path of the host"),
        ("volumes: ['./a/../../tests:/s']", "is a path of the host"),
        ("volumes: ['~/a:/s']", "is a path of the host"),
        ("volumes: [{type: bind, source: /etc, target: /s}]", "is a path of the host"),
        ("volumes: ['./a:/s:rshared']", "rshared is not supported"),
        ("volumes: ['.:/all', './a:/a']", r"a cannot be mounted while \. is mounted writable"),
        ("build: ..", "is a path of the host"),
        ("build: web", "environment/ has no web/Dockerfile"),
        ("extra_hosts: ['a:host-gateway']", "leads to the host"),
        ("environment: [HOME]", "HOME needs a value"),
        ("environment: {A: $HOME}", r"\$HOME has no value"),
        ("depends_on: [db]", "main depends on db, which is not a service"),
        ("depends_on: [main]", "depend on each other"),
        ("healthcheck: {test: [ls]}", "must begin with CMD"),
        ("healthcheck: {interval: soon}", "must be a duration"),
        ("shm_size: lots", "must be a size"),
    ],
)
async def test_a_service_gets_nothing_of_the_host(tmp_path, setting, message):
    with pytest.raises(InputError, match=f"/a: docker-compose.yaml: .*{message}"):
        await item_of(tmp_path, task({COMPOSE: f"services:\n  main:\n    {setting}\n"}))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_what_a_compose_file_means(tmp_path, encoding):
    text = """
x-common: &common {restart: no, ports: [22:23, 53/udp, {target: 80}]}
services:
  main:
    image: ${MAIN_IMAGE_NAME}
    build: {context: "${CONTEXT_DIR}"}
    command: [sh, -c, sleep infinity]
    links: ["db:store"]
    volumes: ["${HOST_VERIFIER_LOGS_PATH}:${ENV_VERIFIER_LOGS_PATH}"]
    deploy: {resources: {limits: {cpus: "${CPUS}", memory: 1g}}}
  db:
    <<: *common
    image: ${MAIN_IMAGE_NAME}
    command: sh -c 'echo $$HOME'
    environment: {FLAG: yes, MODE: "${MODE:-fast}", PIN: 010}
    volumes: ["./seed:/seed:ro", "${HOST_AGENT_LOGS_PATH}:/log", /data]
    healthcheck: {test: ls, interval: 1m30s, retries: 2, start_period: 500ms}
""".replace("\n", "\r\n")
    spec = (await item_of(tmp_path, built("", {COMPOSE: text.encode(encoding)}))).sandbox
    main, db = spec.stack.services.values()
    assert (spec.memory_mb, spec.cpus) == (1024, None)
    assert (main.command, main.after) == (None, {"db": "started"})
    assert main.mounts == (Mount("/logs/agent", "logs-agent"),)
    assert (db.dockerfile, db.command) == (spec.dockerfile, ["sh", "-c", "echo $HOME"])
    assert db.environment == {"FLAG": "yes", "MODE": "fast", "PIN": "010"}
    assert (db.networks, db.restarts, db.ports) == ({"default": ("store",)}, False, (23, 80))
    assert db.mounts == (
        Mount("/seed", path="seed", read_only=True),
        Mount("/log", "logs-agent"),
        Mount("/data"),
    )
    assert db.health == HealthCheck(["sh", "-c", "ls"], timeout=30, patience=180.5)


async def test_a_link_to_a_folder_is_not_dropped_in_silence(tmp_path):
    env = await env_of(tmp_path, {"a": task({"tests/data/a": "a"})})
    (tmp_path / "a/tests/more").symlink_to("data")
    with pytest.raises(InputError, match="more is not a file, a folder or a link to a file"):
        await env.eval_items()


async def test_an_unknown_key_is_reported_and_a_default_is_used(tmp_path, caplog):
    toml = PREBUILT + "colour = 'red'\n[verifier.env]\nMODE = '${MODE:-fast}'"
    assert (await item_of(tmp_path, task({"task.toml": toml}))).test_variables == {"MODE": "fast"}
    assert "[environment] colour" in caplog.text


async def test_one_setting_leaves_out_every_refused_task(tmp_path):
    bad = task({"task.toml": PREBUILT + "gpus = 1"})
    tasks = {"a": task(), "b": bad, "c": bad, "d": bad}
    with pytest.raises(InputError, match=r"(?s)2 of 3 tasks.*/c/.*/d/.*skip_tasks=\[b,c,d\]"):
        await (await env_of(tmp_path, tasks, skip_tasks="b")).eval_items()
    assert len(await (await env_of(tmp_path, tasks, skip_tasks="b,c,d")).eval_items()) == 1


async def test_a_folder_without_tasks_is_named(tmp_path):
    with pytest.raises(InputError, match=f"no task.toml in {tmp_path}"):
        await (await env_of(tmp_path, {})).eval_items()


def test_the_sandbox_is_docker_unless_another_is_named():
    config = compose(["env=harbor:some/tasks"])
    assert (config.env.source, config.sandbox.backend) == ("harbor:some/tasks", "docker")
    assert compose(["sandbox=local", "env=harbor:tasks"]).sandbox.backend == "local"
    assert compose(["env=verifiers:a"]).sandbox.backend == "local"
