import pytest

from rollout.config.compose import compose
from rollout.errors import ConfigError
from rollout.preflight.tinker import with_tinker


@pytest.mark.parametrize(
    "setting", ["kl_coef=0.1", "mask_below=0.5", "mask_above=2", "entropy_coef=0", "distill_coef=1"]
)
def test_what_tinker_cannot_compute_is_refused(setting, monkeypatch):
    monkeypatch.setenv("TINKER_API_KEY", "key")
    config = compose(["engine=tinker", "model=a/b", f"algorithm.{setting}"])
    with pytest.raises(ConfigError, match=f"setting of algorithm.{setting.partition('=')[0]}$"):
        with_tinker(config)
