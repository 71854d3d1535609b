"""A program that was written against the first release still works."""

import importlib
import pkgutil

import pytest

import rollout
from rollout.config.compose import compose
from rollout.config.schema import parse_config
from tests.compatibility.release_1 import recorded, unpack_runs
from tests.compatibility.surface import parameters

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def test_every_module_and_name_still_imports():
    missing = [
        f"{module}:{name}"
        for module, names in recorded("names").items()
        for loaded in [importlib.import_module(module)]
        for name in names
        if not hasattr(loaded, name)
    ]
    assert missing == []


def accepts_calls_to(old, new):
    """By position and by name, with nothing further required."""
    bare = [parameter.strip("*=") for parameter in new]
    positional = [parameter.strip("=") for parameter in old if not parameter.startswith("*")]
    known = {parameter.strip("*=") for parameter in old}
    required = {parameter.strip("*") for parameter in new if not parameter.endswith("=")}
    return (
        [parameter.strip("=") for parameter in new[: len(positional)]] == positional
        and known <= {*bare}
        and required <= {parameter.strip("*") for parameter in old if not parameter.endswith("=")}
    )


@pytest.mark.parametrize("new", [["b=", "a"], ["a"], ["a", "b"], ["a", "b=", "c"], ["a", "*b="]])
def test_a_changed_signature_is_noticed(new):
    assert not accepts_calls_to(["a", "b="], new)
    assert accepts_calls_to(["a", "b="], ["a=", "b=", "c=", "*d="])


def test_what_users_call_takes_the_same_arguments():
    changed = {}
    for name, old in recorded("signatures").items():
        value = pkgutil.resolve_name(name)
        if not accepts_calls_to(old, new := parameters(value) if callable(value) else []):
            changed[name] = old, new
    assert changed == {}


def only_keys_of(old, new):
    if not isinstance(old, dict):
        return new
    return {key: only_keys_of(value, new[key]) for key, value in old.items()}


def test_every_config_key_and_choice_is_still_taken():
    config = recorded("config")
    now = parse_config(config).model_dump(mode="json")
    assert only_keys_of(config, now) == config
    needs = {
        "env=custom": "env.source=a.py",
        "env=mix": "env.mix.a.source=a.py",
        "model=pretrained": "model.name=a/b",
        "sandbox=ssh": "sandbox.ssh.host=localhost",
    }
    for choice in recorded("choices").values():
        assert compose([choice, *needs.get(choice, "").split()])


def test_its_run_folders_open(tmp_path):
    unpack_runs(tmp_path)
    train, evaluate, process = (
        rollout.load_run(tmp_path / job) for job in ("train", "evaluate", "process")
    )
    assert (len(train.metrics), len(train.groups(3)), train.checkpoint.name) == (4, 2, "step-2")
    assert (len(evaluate.evaluation()), len(process.groups())) == (3, 2)
