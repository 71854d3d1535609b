"""`run.requirements`, installed by uv from wheels that the tests make."""

import importlib.metadata
import json
import os
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import pytest

from actors import requirements
from actors.cluster.forking.servers import forked_from
from actors.cluster.layout import Demand
from actors.config import ClusterConfig
from actors.requirements import Overlay, add_requirements, install, without_overlay
from actors.roles import Roles
from environments.data.text_files import InputError
from rollout.config.compose import compose
from rollout.config.resume import refused_changes, shaping_changes
from tests.cluster import PROJECT


def write_wheel(folder, name, version, *needs):
    info = f"{name}-{version}.dist-info"
    head = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}/__init__.py", f"VERSION = {version!r}")
        wheel.writestr(f"{info}/METADATA", head + "".join(f"Requires-Dist: {n}\n" for n in needs))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


@pytest.fixture
def index(tmp_path):
    """The lines that make uv look nowhere but in a folder, where `game` needs an older package."""
    (wheels := tmp_path / "wheels").mkdir()
    write_wheel(wheels, "game", "1.0", "iniconfig<1", "numpy")
    for name in ("iniconfig", "peft", "hypothesis"):
        write_wheel(wheels, name, "0.1")
    return "--no-index", f"--find-links {wheels}"


@pytest.fixture
def own_process(monkeypatch):
    monkeypatch.setattr(requirements, "_overlay", None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", "/mine")


def test_a_command_sees_the_packages_and_nothing_is_installed(index, tmp_path):
    lines = [*index, "# The environment.", "game  # Any version."]
    (tmp_path / "needs.txt").write_text("\r\n".join(lines), "utf-16")
    (tmp_path / "my_env.py").write_text(
        "import game, iniconfig\nprint(game.VERSION, iniconfig.VERSION)\nraise SystemExit"
    )
    command = ["train", "env=my_env.py", "run.requirements=needs.txt", "--cfg", "job"]
    ran = subprocess.run(
        [sys.executable, "-m", "rollout", *command],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert ran.stdout == "1.0 0.1\n", ran.stderr
    assert importlib.metadata.version("iniconfig") != "0.1"


def test_reading_the_config_imports_nothing_that_environments_often_pin():
    code = (
        "import json, sys, rollout.cli, rollout.config.compose as c, actors.requirements\n"
        "rollout.cli.start_process(); c.compose([]); print(json.dumps(list(sys.modules)))"
    )
    imported = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=PROJECT))
    assert not {"openai", "anthropic", "mcp", "httpx", "datasets", "fastapi"} & set(imported)


def test_only_what_differs_is_pinned_and_only_once(index, own_process, monkeypatch):
    monkeypatch.delitem(sys.modules, "iniconfig")
    overlay = add_requirements([*index, "game"])
    assert overlay.pins == (*index, "game==1.0", "iniconfig==0.1")
    assert add_requirements([*index, "game"]) is overlay
    assert os.environ["PYTHONPATH"] == f"{overlay.folder}:/mine"
    assert without_overlay() == {"PYTHONPATH": "/mine"}
    with pytest.raises(InputError, match="differs between the runs"):
        add_requirements(None)


def test_a_wheel_is_pinned_by_its_place(index, tmp_path):
    write_wheel(tmp_path, "puzzle", "2.0")
    wheel = tmp_path / "puzzle-2.0-py3-none-any.whl"
    assert install((*index, str(wheel)), str(tmp_path)).pins[-1] == f"puzzle @ {wheel.as_uri()}"
    assert (tmp_path / "puzzle/__init__.py").exists()


def test_what_is_installed_already_needs_no_overlay(index, own_process):
    assert add_requirements([*index, "numpy"]) is None


@pytest.mark.parametrize(
    ("wanted", "named"),
    [("absent", "absent"), ("peft<0.2", "peft>="), ("hypothesis<1", "hypothesis==")],
    ids=["no such package", "this project needs another", "already imported"],
)
def test_what_cannot_be_installed_is_refused(index, tmp_path, monkeypatch, wanted, named):
    monkeypatch.setitem(sys.modules, "hypothesis", importlib.import_module("hypothesis"))
    monkeypatch.delitem(sys.modules, "peft", raising=False)
    with pytest.raises(InputError, match=f"(?s)cannot be installed.*{named}"):
        install((*index, wanted), str(tmp_path))


@pytest.mark.parametrize(
    ("setting", "message"), [("absent.txt", "cannot read"), (["-r more"], "cannot follow")]
)
def test_a_bad_file_is_refused(setting, message, own_process):
    with pytest.raises(InputError, match=message):
        add_requirements(setting)


def test_a_missing_or_hanging_uv_is_named(monkeypatch):
    monkeypatch.setattr(requirements, "UV_SECONDS", 0)
    with pytest.raises(InputError, match="did not finish"):
        requirements._uv(["--no-index"], "--dry-run")
    monkeypatch.setitem(sys.modules, "uv", None)
    with pytest.raises(InputError, match="needs uv"):
        requirements._uv([])


@pytest.mark.parametrize("address", [None, "auto"])
def test_every_role_but_the_engines_gets_the_packages(address, own_process, monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    overlay = Overlay(("game",), ("game==1.0",), "/mine")
    plan = SimpleNamespace(seed=0, overlay=overlay, cluster=ClusterConfig(address=address))
    roles, layout = Roles(plan, None, set(), 0), SimpleNamespace(demand=Demand(None))
    plain = roles.spec("engine", layout).options["runtime_env"]
    assert list(plain) == ["env_vars"]
    assert "PYTHONPATH" not in plain["env_vars"]
    plain["env_vars"] |= forked_from("episodes")
    for role in ("episode worker", "reward actor", "environment", "sandbox pool", "parser worker"):
        own = roles.spec(role, layout).options["runtime_env"]
        if address:
            assert (own["uv"]["packages"], own["env_vars"]) == (["game==1.0"], plain["env_vars"])
        else:
            assert own == {"env_vars": plain["env_vars"] | {"PYTHONPATH": "/mine"}}


def test_a_run_from_before_the_setting_resumes_unchanged():
    before, now = (compose([]).model_dump(mode="json") for _ in range(2))
    del before["run"]["requirements"]
    assert not refused_changes(before, now, "train") + shaping_changes(before, now)
