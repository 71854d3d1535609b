"""Ray's own autoscaler, with the provider that starts its nodes on this machine."""

import json

import pytest

from benchmarks.fault_rig import SCRIPTED, rigged, with_command
from benchmarks.random_model import write_random_model
from deploy.local_cluster import LocalCluster
from tests.cluster import wait_until

HEAD_ID = "f" * 51 + "00000"
# By its class, since Ray's wheel lacks the defaults that its own name would load.
PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
VARIABLES = {
    "RAY_FAKE_CLUSTER": "1",
    "RAY_enable_autoscaler_v2": "1",
    "RAY_CLOUD_INSTANCE_ID": HEAD_ID,
    "RAY_OVERRIDE_NODE_ID_FOR_TESTING": HEAD_ID,
    "AUTOSCALER_UPDATE_INTERVAL_S": "1",
}
EMPTY = ["cluster_synced_files", "initialization_commands", "setup_commands"]
EMPTY += [f"{n}_{kind}_commands" for n in ("head", "worker") for kind in ("setup", "start_ray")]


class ScalingCluster(LocalCluster):
    def _ray_start(self, address, wrapper, options, variables):
        def kind(most, **resources):
            resources |= {"CPU": 0, "object_store_memory": 2**28}
            return {"resources": resources, "node_config": {}, "max_workers": most}

        provider = {"type": "external", "module": PROVIDER}
        provider |= {"gcs_address": self.address, "head_node_id": HEAD_ID}
        provider |= dict.fromkeys(
            ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True
        )
        config = {
            "cluster_name": "test",
            "provider": provider | {"launch_multiple": True},
            "max_workers": 8,
            "auth": {},
            "file_mounts": {},
            **{key: [] for key in EMPTY},
            "idle_timeout_minutes": 0.15,
            "head_node_type": "ray.head.default",
            "available_node_types": {
                "ray.head.default": kind(0),
                "engine": kind(4, engine=1),
                "sandbox": kind(4, sandbox=1),
                "gpu": kind(4, card=1, GPU=2),  # Ray takes the count on trust.
            },
        }
        (path := self.head_home / "scaling.json").write_text(json.dumps(config))
        options = [*options, f"--autoscaling-config={path}"]
        return super()._ray_start(address, wrapper, options, variables)

    def node_count(self):
        return len(with_command(self.processes(), lambda text: "/raylet/raylet " in text)) - 1


@pytest.mark.slow
@pytest.mark.extended
def test_a_run_gets_its_nodes_grows_to_its_maximum_and_gives_them_back(tmp_path):
    settings = [f"model={write_random_model(tmp_path)}", *SCRIPTED, "cluster=split"]
    settings += ["cluster.resource_timeout=120", "cluster.scale_seconds=3", "sandbox.max_pools=2"]
    settings += ["sandbox.max_per_node=8", "env.tool_seconds=0.2", "process.groups=10000"]
    settings += ["rollout.groups_per_step=4"]
    with ScalingCluster((), VARIABLES) as cluster, rigged(cluster, "process", *settings) as rig:
        rig.wait_for(lambda: any(m["cluster/pools"] == 2 for m in rig.lines()), "a second pool")
        rig.wait_for_lines(len(rig.lines()) + 8)
        assert cluster.node_count() == 3
        assert not any(line["cluster/deaths"] for line in rig.lines()), rig.output()
        rig.driver.terminate()
        rig.driver.wait()
        wait_until(lambda: cluster.node_count() == 0, "the nodes to go")


@pytest.mark.slow
@pytest.mark.extended
def test_a_run_gets_as_many_nodes_as_its_gpus_take(tmp_path):
    settings = [f"model={write_random_model(tmp_path)}", *SCRIPTED, "cluster=split"]
    settings += ["cluster.resource_timeout=120", "cluster.engine_resource=card"]
    settings += ["engine.replicas=5", "engine.gpus=1", "process.groups=10000"]
    with ScalingCluster((), VARIABLES) as cluster, rigged(cluster, "process", *settings) as rig:
        rig.wait_for_lines(2)
        assert rig.lines()[-1]["cluster/engines"] == 5
        assert cluster.node_count() == 4  # Three for the engines, and one for the sandboxes.
