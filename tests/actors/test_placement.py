from dataclasses import fields, replace

import pytest

from actors.cluster.shares import gpus_wanted, shortage, with_gpu_shares
from actors.config import ClusterConfig, EngineConfig, RunApiConfig
from actors.plan import Plan
from actors.rpc.handle import ClusterError
from train.config import TrainConfig

SPLIT = ClusterConfig(engine_resource="engine", trainer_resource="trainer")


def plan_of(cluster, replicas=1, gpus=None):
    engine, train = EngineConfig(replicas=replicas, gpus=gpus), TrainConfig(gpus=gpus)
    unused = dict.fromkeys(field.name for field in fields(Plan))
    return Plan(**unused | {"cluster": cluster, "engine": engine, "train": train})


@pytest.mark.parametrize("gpus, share", [(0, 0), (1, 0.33), (2, 0.5), (3, 1), (8, 1)])
def test_two_engines_and_a_rank_share_out_the_gpus_that_there_are(gpus, share):
    nodes = [{"GPU": gpus}]
    placed = with_gpu_shares(plan_of(ClusterConfig(), replicas=2), nodes)
    assert (placed.engine.gpus, placed.train.gpus) == (share, share)
    assert placed.engine.dtype == ("bfloat16" if gpus else "float32")
    assert shortage(placed, nodes) is None


def test_the_trainers_spare_gpus_do_not_count_for_the_engines():
    plan, engine_node = plan_of(SPLIT, replicas=3, gpus=1), {"engine": 1, "GPU": 2}
    nodes = [{"trainer": 1, "GPU": 8}, engine_node]
    assert shortage(plan, nodes) == (
        "the run needs 3 GPUs on nodes with the resource 'engine', and the cluster has 2"
    )
    assert shortage(plan, [*nodes, engine_node]) is None


def test_a_node_with_both_marks_counts_once():
    nodes = [{"engine": 1, "trainer": 1, "GPU": 2}]
    lack = shortage(plan_of(SPLIT, replicas=2, gpus=1), nodes)
    assert lack == "the run needs 3 GPUs, and the cluster has 2"


def test_a_dtype_that_is_given_to_vllm_itself_is_the_one_that_is_served():
    plan = plan_of(ClusterConfig())
    plan.engine.vllm["dtype"] = "half"
    assert with_gpu_shares(plan, [{}]).engine.dtype == "float16"


def training(engine=None, train=None, **cluster):
    sections = {"engine": EngineConfig(**engine or {}), "train": TrainConfig(**train or {})}
    return replace(plan_of(ClusterConfig(**cluster)), trains=True, **sections)


@pytest.mark.parametrize(
    "plan, gpus, expected",
    [
        (training(), 0, (False, 0, 0, 1)),
        (training(), 1, (True, 1, 1, 1)),
        (training(), 2, (False, 1, 1, 1)),
        (training(colocate=False), 1, (False, 0.5, 0.5, 1)),
        (training(train={"max_staleness": 1}), 1, (False, 0.5, 0.5, 1)),
        (training(train={"gpus": 0.5}), 1, (False, 0.5, 0.5, 1)),
        (training({"plugin": "my:Backend"}), 1, (False, 0.5, 0.5, 1)),
        (training({"replicas": 2}), 1, (False, 0.33, 0.33, 2)),
        (training({"tensor_parallel": 2}, {"ranks": 8}), 8, (True, 2, 1, 4)),
        (training({"replicas": 1}, {"ranks": 2}), 2, (False, 0.5, 0.5, 1)),
        (training(colocate=True), 0, (True, 0, 0, 1)),
        (training(colocate=True), 8, (True, 1, 1, 1)),
        (training({"gpus": 1}, {"gpus": 0}, colocate=True), 1, (True, 1, 0, 1)),
        (replace(training(train={"gpus": 0}, colocate=True), trains=False), 1, (False, 1, 0, 1)),
    ],
)
def test_engines_and_ranks_take_turns_where_there_are_too_few_gpus_for_both(plan, gpus, expected):
    placed = with_gpu_shares(plan, [{"GPU": gpus}])
    engine = placed.engine
    assert (placed.cluster.colocate, engine.gpus, placed.train.gpus, engine.replicas) == expected
    assert gpus_wanted(placed) <= gpus


@pytest.mark.parametrize(
    "plan, fix",
    [
        (training(train={"max_staleness": 1}), "train.max_staleness=0"),
        (replace(training(), run_api=RunApiConfig()), "Unset run_api.url"),
        (training({"gpus": 0.5}), "Unset engine.gpus and train.gpus"),
        (training(train={"gpus": 0.5}), "Unset engine.gpus and train.gpus"),
        (training({"gpus": 0}, {"gpus": 1}), "engine.gpus=0 leaves none"),
        (training(engine_resource="engine"), "the same value"),
        (training({"replicas": 2}, {"ranks": 3}), "engine.replicas=3"),
        (training({"backend": "tinker"}), "engine=tinker has none"),
    ],
)
def test_colocation_that_cannot_work_is_refused_with_the_fix(plan, fix):
    plan.cluster.colocate = True
    with pytest.raises(ClusterError, match=f"cluster.colocate=true .*{fix}"):
        with_gpu_shares(plan, [{"GPU": 4}])


def test_ranks_that_cannot_share_sequences_evenly_are_refused():
    with pytest.raises(ValueError, match="sequence_parallel=2 does not divide ranks=3"):
        TrainConfig(ranks=3, sequence_parallel=2)
