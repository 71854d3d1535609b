import pytest

from tests.cluster import Cluster


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture(scope="package")
def quickstart(cluster, tmp_path_factory):
    """Three steps of the quickstart on vLLM, with each role on a node of its own."""
    overrides = ["cluster=split", "train.steps=3", "train.checkpoint_every=1"]
    overrides += ["train.keep_checkpoints=null", "env.agent_temperature=0.7", "env.eval_size=16"]
    return cluster.submit(tmp_path_factory.mktemp("quickstart"), *overrides).succeeded()


@pytest.fixture(scope="package")
def small(quickstart):
    """Overrides for a short run, from the quickstart's warm-started model."""
    return [
        f"model={quickstart.model(0)}",
        "engine=transformers",
        "train.lr=1e-4",
        "rollout.group_size=4",
        "rollout.groups_per_step=4",
    ]
