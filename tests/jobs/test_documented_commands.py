"""The commands that the README and the tutorial show, taken from their Markdown.

Runs are shortened, and join the shared cluster. The quickstart's own is the shared one. A command
that needs a GPU, a large model or an outside server only has its config composed.
"""

import re
import shlex
import subprocess
import urllib.request
from pathlib import Path
from string import Template

import pytest

from rollout.config.compose import compose, for_each_config
from tests.cluster import PROJECT
from tests.models import SMOL_LM

SHORTER = ["engine=transformers", "train.steps=1", "rollout.groups_per_step=2"]
FEWER_TASKS = ["env.eval_size=4", "rollout.group_size=4"]
SHORTER_CALLS = f"""
import rollout
whole = rollout.train
shorter = {SHORTER + FEWER_TASKS}
rollout.train = lambda overrides, **rest: whole(**rest, overrides=overrides + shorter)
"""


class Reader:
    """Follows a page in a folder of its own."""

    def __init__(self, cluster, home):
        self.cluster, self.home = cluster, home
        self.variables = {"HOME": str(home)}
        self.outputs = []

    def follow(self, page):
        for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
            if language in ("sh", "bash"):
                for line in text.replace("\\\n", " ").splitlines():
                    self.type(shlex.split(Template(line).substitute(self.variables), comments=True))
            elif name := re.match(r"# (\S+\.\w+)\n", text):
                Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
                Path(name[1]).write_text(text)
            elif language == "python":
                program = f"{SHORTER_CALLS}{text}print(run.metrics[-1], len(run.groups(step=1)))"
                Path("train.py").write_text(program)  # The name of one of our packages, too.
                self.outputs.append(self.run(["python", "train.py"]))

    def type(self, words):
        while words and re.match(r"[A-Z_]+=", words[0]):
            self.variables.update([words.pop(0).split("=", 1)])
        match [word.removeprefix(".venv/bin/") for word in words]:
            case [] | ["source", "activate"]:
                pass
            case ["make", target, *settings]:
                # `make test ARGS=...` hands its own ARGS down.
                plan = self.run(["make", "--dry-run", "-C", PROJECT, target, "ARGS=", *settings])
                if train := re.search(r"^\.venv/bin/rollout train.*", plan, re.M):
                    self.type(shlex.split(train[0]))
            case ["rollout", "view", *folders]:
                self.view(folders)
            case ["rollout", "export", _, target]:  # The run that it names is the reader's own.
                self.run(["rollout", "export", self.home / "rollout-runs/quickstart", target])
                assert Path(target, "model.safetensors").exists()
            case ["rollout", "episode", *_] as command:
                self.outputs.append(self.run(command))
            case ["rollout", "doctor", "--gpus", gpus, *arguments]:
                self.job(["rollout", "doctor", "--gpus", gpus], arguments)
            case ["rollout", job, *arguments]:
                self.job(["rollout", job], arguments)
            case ["ray", "job", "submit", *rest]:
                start = rest.index("rollout") + 2
                options = [word for word in rest[:start] if not word.startswith("--address")]
                address = f"--address={self.cluster.dashboard_url}"
                self.job(["ray", "job", "submit", address, *options], rest[start:])
            case _:
                pytest.fail(f"this test cannot follow `{shlex.join(words)}`")

    def job(self, command, arguments):
        configs = []
        for_each_config(arguments, configs.append)
        quickstart = compose()
        for config in configs:
            if config.model.name == SMOL_LM:  # On vLLM, as a reader would run it.
                return self.outputs.append(
                    self.run([*command, *arguments, *SHORTER[1:], *FEWER_TASKS])
                )
            on_hub = config.model.name and not Path(config.model.name).is_absolute()
            if on_hub or config.engine.is_outside or config.engine.gpus:
                return
            if command[-1] == "train" and (config.model, config.env) == (
                quickstart.model,
                quickstart.env,
            ):
                return
        self.outputs.append(self.run([*command, *arguments, *SHORTER]))

    def view(self, folders):
        # A page may name a run that only a reader has.
        folders = [folder for folder in folders if Path(folder).exists()]
        command = ["rollout", "view", *folders, "--port", "0"]
        environment = self.cluster.environment | {"HOME": str(self.home)}
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, text=True
        ) as viewer:
            try:
                address = re.search(r"http://\S+", viewer.stdout.readline())[0]
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                with direct.open(address) as page:
                    assert page.headers.get_content_type() == "text/html"
            finally:
                viewer.kill()

    def run(self, command):
        done = subprocess.run(command, env=self.cluster.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


@pytest.fixture
def reader(cluster, quickstart, tmp_path, monkeypatch):
    """Its home holds the shared quickstart, with its last checkpoint named as a whole run's is."""
    run = tmp_path / "home" / "rollout-runs" / "quickstart"
    last = run / "checkpoints" / f"step-{compose().train.steps}"
    last.parent.mkdir(parents=True)
    last.symlink_to(quickstart.model(3).parent)
    for path in quickstart.folder.iterdir():
        if not (run / path.name).exists():
            (run / path.name).symlink_to(path)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return Reader(cluster, tmp_path / "home")


def test_the_readme(reader):
    Path("examples").symlink_to(PROJECT / "examples")
    reader.follow(PROJECT / "README.md")
    command, program, episode = reader.outputs
    assert "Starting the actors, with engine=vllm" in command
    for output in (command, program):
        assert re.search(r"step 1/1 +reward .* lost 0 .* held-out success", output)
    assert re.search(r"'eval/reward/brief': -0\.\d+.*} 2\n$", program)
    assert "[assistant]\nwalked\n\nReward" in episode


@pytest.mark.extended
def test_the_tutorial(reader):
    reader.follow(PROJECT / "docs" / "start" / "tutorial.md")
    doctor, trained, config, submitted = reader.outputs
    assert doctor.endswith("Ready to run.\n")
    assert re.search(r"ok +host +\S+ of \S+ GB", doctor)  # The nodes told their memory.
    assert "source: rename_env.py" in config
    assert "On 127.0.0.2: engine 0" in submitted
    for output in (trained, submitted):
        assert float(re.search(r"step 1/1 +reward (\S+)", output)[1]) > 0
