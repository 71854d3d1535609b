from dataclasses import fields

import pytest

from actors.cluster.placement import shortage, with_gpu_shares
from actors.config import ClusterConfig, EngineConfig
from actors.plan import Plan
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
