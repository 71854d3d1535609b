import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from environments.atropos.script import cli
from environments.episode import workspaces
from environments.models import transport
from tests.model_server import ModelServer, calls, terminal

KEY = "sk-test-4f9a0c7e51d2b8"


def word_of(request):
    return request.prompt.split()[-1]


def scribe(request):
    """Appends, so that a sandbox that two episodes shared would hold the word twice."""
    if request.turn or "note.txt" not in request.prompt:
        return "Done."
    return calls(terminal(f"echo {word_of(request)} >> note.txt"))


def lines_of(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NETRC", str(tmp_path / "no-logins"))
    for name in ("WANDB_API_KEY", "WANDB_MODE", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(transport, "FIRST_BACKOFF", 0.001)
    # Environments configure this process's sandboxes, which other tests must not inherit.
    monkeypatch.setattr(workspaces, "_standalone", None)
    yield
    workspaces.close_all()


@pytest.fixture
def model():
    with ModelServer(scribe) as server:
        yield server


@pytest.fixture
def run(model, capsys):
    """Runs a command in this process, against `model`."""

    def run(env_class, command, *flags):
        server = ["--openai.base_url", model.url, "--openai.api_key", KEY]
        status = cli.main(env_class, [command, *server, *map(str, flags)])
        out, err = capsys.readouterr()
        assert KEY not in out + err
        return SimpleNamespace(status=status, out=out, err=err)

    return run
