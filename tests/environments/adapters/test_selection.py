"""What `env=PROJECT:NAME` selects, and the settings that all adapters share."""

import sys

import pytest

from environments.adapters import Adapter, adapter_for
from environments.adapters.adapter_env import last_words
from environments.data.text_files import InputError
from environments.loading import EnvSource, names_data
from rollout.config.compose import compose
from rollout.config.resume import refused_changes
from rollout.errors import ConfigError
from rollout.preflight.env_config import env_sources
from tests.environments.adapters.playing import adapted

URL = "http://127.0.0.1:8000"


@pytest.mark.parametrize(
    ("project", "target"),
    [("verifiers", "owner/gsm8k@1.0"), ("openenv", URL), ("reasoning_gym", "chain_sum")],
)
def test_a_project_selects_its_adapter_and_the_rest_is_the_target(project, target):
    name = f"{project}:{target}"
    assert adapter_for(name) == Adapter(f"environments.adapters.{project}_env", "target", target)
    assert not names_data(name)
    ((source, _),) = env_sources(compose([f"env={name}"]), trains=True).values()
    assert (source.env_class().name, source.env_config().target) == (project, target)


@pytest.mark.parametrize("name", ["verifiers", "mine:Env", "verifiers.py:Env", "a/harbor:Env"])
def test_other_names_select_no_adapter(name):
    assert adapter_for(name) is None


def test_a_class_in_a_users_module_named_harbor_is_still_that_class(tmp_path, monkeypatch):
    assert adapter_for("harbor:MyEnv").target == "MyEnv"
    (tmp_path / "harbor.py").write_text(
        "from environments.file_chores.file_chores_env import FileChoresEnv\n"
        "class MyEnv(FileChoresEnv): ...\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules.pop("harbor", None)  # Other tests leave a folder of that name on the path.
    try:
        assert EnvSource("harbor:MyEnv").env_class().__module__ == "harbor"
        assert adapter_for("harbor:Tasks").target == "Tasks"
    finally:
        sys.modules.pop("harbor", None)


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        (["env=verifiers:a", "env.target=b"], "env.target"),
        (["env=harbor:tasks", "env.dataset_name=b"], "env.dataset_name"),
        (["env=mix", "env.mix.m.source=openenv:a", "env.mix.m.target=b"], "env.mix.m.target"),
    ],
)
def test_a_second_target_is_refused(overrides, key):
    with pytest.raises(ConfigError, match=f"{key}: it is already given"):
        env_sources(compose(overrides), trains=True)


@pytest.mark.parametrize("project", ["verifiers", "openenv", "reasoning_gym"])
async def test_a_missing_package_names_its_extra(project, monkeypatch):
    monkeypatch.setitem(sys.modules, project, None)
    extra = project.replace("_", "-")
    with pytest.raises(InputError, match=rf"(?s)\[{extra}\].*run\.requirements={extra}"):
        await adapted(f"{project}:name")


async def test_an_empty_name_is_refused():
    with pytest.raises(InputError, match="as in env=verifiers:NAME"):
        await adapted("verifiers:")


@pytest.mark.parametrize(
    ("project", "setting"),
    [
        ("verifiers", {"enabled_toolsets": ["terminal"]}),
        ("verifiers", {"dataset_split": "test"}),
        ("openenv", {"harness": "agent"}),
        ("reasoning_gym", {"eval_dataset": "more.jsonl"}),
    ],
)
async def test_a_setting_that_would_have_no_effect_is_refused(project, setting):
    with pytest.raises(InputError, match=f"env.{next(iter(setting))} has no effect"):
        await adapted(f"{project}:name", **setting)


def test_a_job_that_trains_nothing_holds_nothing_out():
    sources = env_sources(compose([f"env=openenv:{URL}"]), False, {"eval_share": 0})
    assert sources["openenv"][0].env_config().eval_share == 0


@pytest.mark.parametrize(
    "change", ["env.task_count=5", "env.args.seed=1", "env.args.taskset.split=test"]
)
def test_a_run_does_not_resume_with_other_tasks(change):
    before, now = (
        compose(["env=verifiers:a", *more]).model_dump(mode="json") for more in ([], [change])
    )
    assert [each.key for each in refused_changes(before, now, "train")] == [change.split("=")[0]]


def test_the_last_words_leave_out_thoughts():
    replies = [{"role": "assistant", "content": text} for text in ("a", "<think>b</think>c")]
    assert last_words(replies) == "c"
