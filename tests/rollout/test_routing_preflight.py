"""What a run that replays or balances experts needs, checked before any actor starts."""

from dataclasses import fields
from types import SimpleNamespace

import pytest

from actors.config import EngineConfig, RunApiConfig
from actors.plan import Plan
from rollout.errors import ConfigError
from rollout.preflight.routing import with_routing
from tests.train.mixtures import mixture
from train.config import TrainConfig

REPLAY, BALANCE = {"replay_routing": True}, {"load_balancing_coef": 0.1}


@pytest.fixture
def planned(tmp_path):
    def planned(train, engine=None, url=None, trains=True, **shape):
        mixture("nemotron_h", **shape).config.save_pretrained(tmp_path)
        parts = {"train": TrainConfig(**train), "engine": EngineConfig(**engine or {})}
        plan = Plan(**dict.fromkeys(f.name for f in fields(Plan)) | parts | {"trains": trains})
        config = SimpleNamespace(run_api=RunApiConfig(url=url), **parts)
        return with_routing(plan, config, SimpleNamespace(folder=tmp_path))

    return planned


def test_engines_return_experts_only_for_a_trainer_that_replays_them(planned):
    assert planned(REPLAY).engine.vllm == {"enable_return_routed_experts": True}
    assert planned({}).engine.vllm == planned(BALANCE).engine.vllm == {}
    evaluation = planned(REPLAY | BALANCE, {"backend": "transformers"}, trains=False)
    assert (evaluation.train, evaluation.engine.vllm) == (TrainConfig(), {})


@pytest.mark.parametrize(
    ("train", "settings", "message"),
    [
        (REPLAY, {"layers_block_type": ["mlp"] * 4}, "replay_routing: .* no mixture of experts"),
        (BALANCE, {"layers_block_type": ["mlp"] * 4}, "balancing_coef: .* no mixture of experts"),
        (BALANCE, {"engine": {"backend": "tinker"}}, "tinker cannot work with train.load_bal"),
        (REPLAY, {"engine": {"backend": "transformers"}}, "engine=transformers does not return"),
        (REPLAY, {"engine": {"plugin": "mine:Backend"}}, "engine.plugin does not return"),
        (REPLAY, {"engine": {"vllm": {"enable_prefix_caching": False}}}, "prefix_caching=false"),
        (REPLAY, {"url": "http://127.0.0.1:8000"}, "run-api do not carry them"),
    ],
)
def test_what_cannot_be_honoured_is_refused(planned, train, settings, message):
    with pytest.raises(ConfigError, match=message):
        planned(train, **settings)
