import pytest

from rollout.config.compose import compose
from rollout.preflight.env_config import env_sources


@pytest.mark.parametrize("setting", ["data_path_to_save_sft=a.jsonl", "sandbox_settings.image=a"])
def test_a_setting_that_only_scripts_use_is_named(setting, caplog):
    env_sources(compose([f"env.{setting}"]), trains=True)
    assert f"env.{setting.partition('=')[0]} is for scripts" in caplog.text
