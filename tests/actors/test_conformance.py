"""Every family trains, resumes and exports on real vLLM. One process checks them all."""

import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from actors.cluster.placement import check_kernels
from actors.config import EngineConfig
from actors.conformance import finding
from actors.conformance.__main__ import _check
from actors.conformance.check import Nonconforming, Report, judge
from actors.conformance.families import FAMILIES, describe
from actors.conformance.shrink import WINDOW, shrink
from actors.engines.vllm_settings import engine_arguments, with_users_arguments
from actors.model_files import ModelFiles
from actors.rpc.handle import ClusterError
from actors.trainer.actor import Trainer
from actors.trainer.checksum_audit import ChecksumAudit
from tests.actors.test_weight_proof import plan_of
from tests.namesakes import Namesakes
from tests.published import published_model
from train.pretrained.description import ModelDescription, write_settings
from train.pretrained.weight_files import read_weights

MANUAL = Path(__file__).parents[2] / "docs/guides/models.md"
UNLOADABLE = {"topk_method": "greedy"}
"""vLLM then has no place for the routing bias that transformers trains."""
NEAR_KIN = {"Qwen3-VL MoE", "Qwen3.5, text", "Qwen3.5 MoE", "Gemma 3, text", "Gemma 4 MoE"}
NEAR_KIN |= {"Qwen3", "Qwen3-Next", "GLM-4.7-Flash", "Nemotron 3", "OLMo 3", "Mixtral", "Mistral 3"}
"""Another family has nearly all that each of these has."""
UNSHRINKABLE = {"hidden_act": "unheard_of"}


@pytest.fixture(scope="module")
def reports(request, tmp_path_factory):
    """Of the families that the selected tests are about."""
    tests = [item for item in request.session.items if "reports" in item.fixturenames]
    chosen = {test.callspec.params["family"] for test in tests if hasattr(test, "callspec")}
    families = [family for family in FAMILIES if family in chosen or family not in NEAR_KIN]
    odd = {}
    for name, change in {"unloadable": UNLOADABLE, "unshrinkable": UNSHRINKABLE}.items():
        odd[name] = tmp_path_factory.mktemp(name)
        write_settings(describe("DeepSeek V3").settings | change, odd[name] / "config.json")
    command = [sys.executable, "-m", "actors.conformance", "--json", *families, *odd.values()]
    done = subprocess.run(command, capture_output=True, text=True)
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert (done.returncode, len(found)) == (1, len(families) + len(odd)), done.stderr
    return dict(zip([*families, *odd], found, strict=True))


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "family",
    [pytest.param(f, marks=[pytest.mark.extended] * (f in NEAR_KIN)) for f in FAMILIES],
)
def test_a_family_conforms_as_the_manual_says(reports, family):
    report = reports[family]
    assert report["fault"] is None
    assert report["gaps"].keys() == {"full", "LoRA"}
    (row,) = re.findall(rf"^\| {re.escape(family)} \| (?:text|wrapped).*", MANUAL.read_text(), re.M)
    _, form, engine, dtype, *_, layout = row.strip("| ").split(" | ")
    assert [form, engine, dtype, layout] == [
        report[k] for k in ("form", "engine", "dtype", "layout")
    ]


@pytest.mark.timeout(1500)
@pytest.mark.parametrize("family", ["Qwen2.5", "Qwen3-MoE"])
def test_a_tied_head_and_packed_experts_are_proved_bit_for_bit(reports, family):
    assert reports[family]["verified_share"] == 1


@pytest.mark.extended
def test_the_doctor_checks_in_16_bits_where_vllm_packs_mambas_convolution(monkeypatch, tmp_path):
    namesakes = Namesakes(tmp_path / "mine")
    monkeypatch.chdir(namesakes.folder)
    engine = {"backend": "vllm", "dtype": "bfloat16"}
    monkeypatch.setattr(finding, "_engine_here", lambda _: (engine, "A caveat."))
    found = finding.check_model(describe("Nemotron-H"), EngineConfig())
    assert (found.status, namesakes.executed()) == ("warn", []), found.text
    assert re.fullmatch(r"a tiny nemotron_h trains.* on vllm in bfloat16.* A caveat\.", found.text)


@pytest.mark.timeout(1500)
def test_the_doctor_words_each_outcome(reports):
    passed, failed, untried = (
        finding.finding_of(reports[name], "x") for name in ("Qwen3.5", "unloadable", "unshrinkable")
    )
    assert (passed.status, failed.status, untried.status) == ("ok", "FAIL", "warn")
    assert re.match("a tiny x trains, resumes and exports on vllm in bfloat16.*padded", passed.text)
    assert re.search("KeyError: .*e_score_correction_bias.* Try engine=transformers", failed.text)
    assert "did not shrink (KeyError: 'unheard_of')" in untried.text


@pytest.mark.parametrize(
    ("program", "said"),
    [
        ("raise SystemExit('no kernel')", "crashed: no kernel"),
        ("while True: pass", "took over 2 s"),
    ],
)
def test_the_doctor_outlives_its_check(monkeypatch, program, said):
    run = subprocess.run
    monkeypatch.setattr(finding, "CHECK_SECONDS", 2 if "took" in said else 60)
    monkeypatch.setattr(
        "subprocess.run", lambda _, **kw: run([sys.executable, "-c", program], **kw)
    )
    found = finding.check_model(describe("Qwen3"), EngineConfig(backend="transformers"))
    assert (found.status, said in found.text) == ("FAIL", True)


def test_the_doctor_says_what_it_cannot_check_here(monkeypatch):
    assert finding._engine_here(EngineConfig(gpus=0)) == (
        {"backend": "vllm", "dtype": None, "gpus": 0},
        None,
    )
    monkeypatch.setattr(finding, "_has_cpu_vllm", lambda: False)
    for engine, said in {None: "vLLM itself is not checked", "my:Plugin": "The plugin"}.items():
        settings, caveat = finding._engine_here(EngineConfig(gpus=0, plugin=engine))
        assert (settings["backend"], caveat.startswith(said)) == ("transformers", True)


@pytest.mark.parametrize(
    ("dtype", "gap", "on_disk", "fault"),
    [
        ("float32", 9e-4, None, None),
        ("float32", 2e-3, None, "after full training"),
        ("float32", float("nan"), None, "after full training"),
        ("float32", 1e-6, 2e-3, "after the export"),
        ("bfloat16", 0.039, 0.02, None),
        ("bfloat16", 0.041, 0.02, "where 0.04 is allowed"),
        ("bfloat16", 0.5, 0.5, "after the export"),
    ],
)
def test_the_limits_of_a_gap(dtype, gap, on_disk, fault):
    report = Report("text", "vllm", dtype, "tree", {"full": gap}, {"full": on_disk})
    if fault:
        with pytest.raises(Nonconforming, match=fault):
            judge(report)
    else:
        assert judge(report) is None


def test_a_model_that_is_as_sensitive_in_transformers_may_round_further():
    report = Report("text", "vllm", "bfloat16", "tree", {"full": 0.5}, {"full": 0.5}, 0.2)
    assert judge(report) is None


def test_a_shrunken_config_keeps_each_kind_of_layer_and_its_head_size():
    gemma, glm = (shrink(describe(name)).text_config() for name in ("Gemma 3", "GLM-4.5"))
    assert gemma.layer_types == ["sliding_attention"] * 5 + ["full_attention"]
    assert (gemma.sliding_window, gemma.head_dim) == (WINDOW, 256)
    assert (glm.first_k_dense_replace, glm.num_hidden_layers, glm.n_routed_experts) == (1, 2, 8)
    late = ModelDescription(describe("DeepSeek V3").settings | {"first_k_dense_replace": 3})
    assert shrink(late).text_config().first_k_dense_replace == 1


def plan_for(family, **engine):
    settings = describe(family).text_settings
    config = EngineConfig(**{"gpus": 0} | engine)
    config.dtype = config.dtype_for(settings)
    model = ModelFiles({"config.json": json.dumps(settings)})
    return SimpleNamespace(engine=config, model=model, teacher=None)


def test_what_vllm_cannot_compute_on_a_cpu_is_refused_with_the_fix(caplog):
    with pytest.raises(ClusterError, match=r"only in bfloat16. Set engine.dtype=bfloat16"):
        check_kernels(plan_for("Qwen3.5", dtype="float32"))
    with pytest.raises(ClusterError, match=r"experts without a gate.* Set engine=transformers"):
        check_kernels(plan_for("Nemotron 3"))
    for family in ("Qwen3.5", "Nemotron 3"):
        check_kernels(plan_for(family, backend="transformers", dtype="float32"))
        check_kernels(plan_for(family, gpus=1, dtype="float32"))
    with caplog.at_level("INFO", "actors"):
        check_kernels(plan_for("Qwen3.5"))
    assert "only in bfloat16, so the engines use that" in caplog.text


def test_a_users_overrides_add_to_those_that_keep_vllm_exact(tmp_path):
    write_settings(describe("Qwen3").settings, tmp_path / "config.json")
    config = EngineConfig(vllm={"hf_overrides": {"rope_theta": 1}, "seed": 7})
    arguments = with_users_arguments(engine_arguments(config, tmp_path, 0), config)
    assert arguments["hf_overrides"] == {"tie_word_embeddings": False, "rope_theta": 1}
    assert arguments["seed"] == 7


def test_a_plugin_gets_names_from_disk_only_if_it_asks():
    assert EngineConfig().takes_disk_names
    assert not EngineConfig(plugin="my:Plugin").takes_disk_names
    assert EngineConfig(plugin="my:Plugin", weight_names="disk").takes_disk_names
    with pytest.raises(ValueError, match=r"weight_names is for an engine.plugin"):
        EngineConfig(weight_names="memory")


def test_zeros_do_not_show_that_an_engine_keeps_a_weight_as_it_comes():
    audit = ChecksumAudit()
    assert audit.stale_parts({"bias": 0}, {"bias": 0}, None) == []
    assert audit.stale_parts({"bias": 0x3F80}, {"bias": 0x3F800000}, None) == []


def test_a_model_that_cannot_be_read_gets_a_row_of_its_own(tmp_path):
    assert "config.json" in _check(str(tmp_path), EngineConfig(), from_disk=False).fault


def test_a_broadcast_is_announced_as_it_is_sent_under_the_names_on_disk(tmp_path):
    source, trainer = published_model(tmp_path, "Mixtral"), Trainer()
    trainer.start(plan_of(backend="vllm"), 0, trainer.rendezvous_endpoint(one_node=True))
    trainer.load_model(source)
    _, announced = trainer.announce_weights()
    sent = [(name, list(weight.shape)) for name, weight in trainer.outgoing_weights()]
    assert list(zip(announced["names"], announced["shapes"], strict=True)) == sent
    assert set(announced["names"]) == read_weights(source).keys()
