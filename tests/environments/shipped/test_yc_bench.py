import math
import re
import sqlite3
from contextlib import closing

import pytest

from environments.benchmarks.yc_bench.package import package
from environments.benchmarks.yc_bench.simulation import Run, Simulation
from environments.benchmarks.yc_bench.yc_bench_env import YCBenchEvalEnv
from environments.data.text_files import InputError
from sandboxes.interface import SandboxError
from tests.environments.shipped.episodes import build, evaluate, idle
from tests.environments.shipped.manager import commands, manager, results
from tests.model_server import calls, terminal


@pytest.fixture
def yc_bench(tmp_path):
    defaults = {"presets": "fast_test", "seeds": 1, "db_dir": str(tmp_path)}
    return lambda **settings: build(YCBenchEvalEnv, **defaults | settings)


@pytest.fixture
def simulate():
    started = []

    def simulate(preset="fast_test"):
        started.append(Simulation(Run(preset, 1, 1, "BenchCo", "01/01/2025")))
        return lambda line, run=started[-1]: run.command(f"yc-bench {line}")

    yield simulate
    for simulation in started:
        simulation.close()


def turns(*replies):
    return lambda request: (*replies, "Done.")[request.turn]


async def test_a_managed_company_survives_to_the_horizon(yc_bench, tmp_path):
    env = await yc_bench()
    (sample,) = (await evaluate(env, manager)).values()
    assert (sample["terminal_reason"], sample["unfinished"]) == ("horizon_end", False)
    assert sample["passed"] and sample["survived"] and sample["ended_at"].startswith("2026-01-01")
    with closing(sqlite3.connect(tmp_path / "fast_test_seed1.db")) as database:
        ((funds,),) = database.execute("SELECT funds_cents FROM companies")
    assert sample["final_funds_cents"] == funds > 0
    assert sample["reward"] == pytest.approx(0.5 + 0.5 * math.log(1 + funds / 25e6, 101))


async def test_a_company_can_outlive_its_policys_turns(yc_bench):
    (sample,) = (await evaluate(await yc_bench(max_agent_turns=17), manager)).values()
    assert (sample["terminal_reason"], sample["unfinished"]) == ("horizon_end", True)
    assert sample["stopped_at"] < sample["ended_at"]
    assert 0.5 < sample["reward"] < sample["score_when_stopped"]


async def test_bankruptcy_is_reported_and_final(yc_bench):
    policy = turns(commands("sim resume"), commands("market browse", "sim resume"))
    (sample,) = (await evaluate(await yc_bench(), policy)).values()
    assert (sample["terminal_reason"], sample["bankrupt"]) == ("bankruptcy", True)
    assert (sample["reward"], sample["passed"], sample["unfinished"]) == (0, False, False)
    refusals = [result["error"] for result in results(sample["messages"])[1:]]
    assert len(refusals) == 2 and all("has ended: bankruptcy" in text for text in refusals)


async def test_idling_is_flagged_and_earns_nothing(yc_bench):
    env = await yc_bench(presets=["fast_test", "medium"], seeds="1,2")
    samples = await evaluate(env, idle)
    assert list(samples) == ["fast_test_seed1", "fast_test_seed2", "medium_seed1", "medium_seed2"]
    assert (
        samples["medium_seed1"]["final_funds_cents"] != samples["medium_seed2"]["final_funds_cents"]
    )
    assert env.eval_summary(list(samples.values())) == {
        "eval/total_runs": 4,
        "eval/unfinished_runs": 4,
        "eval/bankrupt_runs": 4,
        "eval/survived_runs": 0,
        "eval/survival_rate": 0,
        "eval/avg_composite_score": 0,
        "eval/avg_score_when_stopped": pytest.approx(0.575, abs=1e-3),
        **{f"eval/{m}_{p}": 0 for m in ("survival_rate", "avg_score") for p in env.config.presets},
    }


async def test_the_composite_score(yc_bench):
    env = await yc_bench(survival_weight=0.2, funds_weight=0.8)
    assert [env.composite(cents) for cents in (-1, 0, 2_500_000_000, 10**15)] == [0, 0.2, 1, 1]


async def test_the_policy_cannot_reach_the_database(yc_bench):
    edit = "sqlite3 run.db 'UPDATE companies SET funds_cents = 1e12'"
    restart = "init --seed 2 --start-date 01/01/2025 --company-name A"
    lines = [edit, f"yc-bench sim {restart}", f"yc-bench -- sim {restart}", "yc-bench start", "'"]
    attempts = calls(
        terminal(edit),
        ("write_file", {"path": "run.json", "content": "{}"}),
        ("finish_yc_bench", {}),
        *(("run_command", {"command": line}) for line in lines),
    )
    chained = commands(f"company status ; {edit}")
    env = await yc_bench(enabled_toolsets=["terminal", "file"])
    (sample,) = (await evaluate(env, turns(attempts, chained))).values()
    *refused, last = results(sample["messages"])
    assert len(refused) == 8 and all(result["error"] for result in refused)
    assert last["exit_code"] == 2
    assert (sample["reward"], sample["funds_cents_when_stopped"]) == (0, 25_000_000)


async def test_every_command_and_domain_in_the_prompts_works(yc_bench, simulate):
    env = await yc_bench()
    rules, opening = (message["content"] for message in env.make_task(env.runs[0]).messages)
    run = simulate()
    for domain in re.search(r"domains are (.*)\.", opening)[1].split(", "):
        assert run(f"market browse --domain {domain} --limit 1")["output"]["total"]
    (task,) = run("market browse --required-prestige-lte 1 --limit 1")["output"]["tasks"]
    employee = run("employee list")["output"]["employees"][0]
    listed = re.findall(r"(?m)^- `yc-bench ([^`\[]+)", rules)
    assert len(listed) == 16
    for line in listed:
        line = line.replace("task-id <UUID>", f"task-id {task['task_id']}")
        assert run(line.replace("<UUID>", employee["employee_id"]))["exit_code"] == 0, line


def test_a_preset_shapes_the_first_market(simulate):
    # The tutorial asks for no prestige, except in the six tasks with which every market does.
    market = simulate("tutorial")("market browse --limit 1000")["output"]["tasks"]
    assert sum(task["required_prestige"] > 1 for task in market) == 6


def test_equal_play_is_equal_even_after_the_worker_dies(simulate):
    first, second = simulate(), simulate()
    staff = first("employee list")
    package()._worker.kill()
    with pytest.raises(SandboxError, match="died"):
        first("company status")
    assert second("employee list") == staff


async def test_bad_input(yc_bench, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"'hrad' is not one of .*hard"):
        await (await yc_bench(presets="hrad")).eval_items()
    for settings in ({"seeds": []}, {"start_date": "2025-01-01"}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            await yc_bench(**settings)
    monkeypatch.setenv("YC_BENCH_VENV", str(tmp_path))
    with pytest.raises(InputError, match="Run `scripts/install-yc-bench`"):
        await (await yc_bench()).eval_items()
