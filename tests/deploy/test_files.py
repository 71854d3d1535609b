"""The files in deploy/, against the schemas and the linter of the tools that read them."""

import copy
import json
import os
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jsonschema
import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

from rollout.config.compose import compose

DEPLOY = Path(__file__).parents[2] / "deploy"


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def strict(schema):
    """Kubernetes knows only the fields that a CRD lists, where JSON Schema allows any."""
    if isinstance(schema, dict):
        if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
            schema.setdefault("additionalProperties", False)
        for inner in (*schema.get("properties", {}).values(), schema.get("items")):
            strict(inner)
    return schema


def test_the_launcher_file_meets_rays_schema():
    config = prepare_config(load("launcher.yaml"))
    validate_config(config)
    assert config["auth_mode"] == "token"
    assert config["head_setup_commands"] == config["worker_setup_commands"] == []
    with pytest.raises(jsonschema.ValidationError, match="idle_minutes"):
        validate_config(config | {"idle_minutes": 5})


def test_the_launchers_nodes_have_a_driver_and_their_containers_the_gpus():
    node_types = prepare_config(load("launcher.yaml"))["available_node_types"]
    (image,) = {kind["node_config"].get("ImageId") for kind in node_types.values()}
    parameter = "/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04"
    assert image == f"resolve:ssm:{parameter}/latest/ami-id"
    for name, kind in node_types.items():
        options = kind.get("docker", {}).get("worker_run_options", [])
        assert ("--gpus all" in options) == (name in ("engine", "trainer"))


@pytest.mark.skipif(not os.getenv("KUBERAY_CRD"), reason="KUBERAY_CRD names no RayJob CRD")
def test_the_rayjob_meets_kuberays_crd():
    job = load("rayjob.yaml")
    crd = yaml.load(Path(os.environ["KUBERAY_CRD"]).read_text(), yaml.CSafeLoader)["spec"]
    served = {f"{crd['group']}/{each['name']}": each for each in crd["versions"]}
    schema = strict(served[job["apiVersion"]]["schema"]["openAPIV3Schema"])
    validator = jsonschema.Draft4Validator(schema)
    assert job["kind"] == crd["names"]["kind"]
    assert [error.message for error in validator.iter_errors(job)] == []

    mistyped = copy.deepcopy(job)
    mistyped["spec"]["rayClusterSpec"]["workerGroupSpecs"][0]["template"]["spec"]["hostUser"] = (
        False
    )
    with pytest.raises(jsonschema.ValidationError, match="hostUser"):
        validator.validate(mistyped)


def test_both_clusters_have_the_nodes_that_the_entrypoint_asks_for():
    job = load("rayjob.yaml")["spec"]
    cluster, node_types = job["rayClusterSpec"], load("launcher.yaml")["available_node_types"]
    config = compose(shlex.split(job["entrypoint"].removeprefix("python -m rollout train")))
    wanted = {
        config.cluster.engine_resource: (config.engine.replicas, config.engine.max_replicas),
        config.cluster.trainer_resource: (1, 1),
        config.cluster.sandbox_resource: (config.sandbox.pools, config.sandbox.max_pools),
    }
    pods, gpus = {}, {}
    for group in cluster["workerGroupSpecs"]:
        # KubeRay puts the parameter on a shell's command line as it is.
        (resource,) = json.loads(*shlex.split(group["rayStartParams"]["resources"]))
        pods[resource] = group["minReplicas"], group["maxReplicas"]
        limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
        gpus[resource] = int(limits.get("nvidia.com/gpu", 0))
    machines = {
        resource: (kind["min_workers"], kind["max_workers"])
        for name, kind in node_types.items()
        if name != "head"
        for resource in kind["resources"]
    }
    assert pods == machines == wanted
    ranks = config.train.ranks * config.train.gpus
    assert gpus == {"engine": config.engine.gpus, "trainer": ranks, "sandbox": 0}
    assert cluster["rayVersion"] == version("ray")

    head = cluster["headGroupSpec"]["template"]["spec"]
    (mount,), (volume,) = head["containers"][0]["volumeMounts"], head["volumes"]
    assert Path(config.run.dir).is_relative_to(mount["mountPath"])
    claim = load("runs-volume.yaml")["metadata"]["name"]
    assert volume == {"name": mount["name"], "persistentVolumeClaim": {"claimName": claim}}


def test_the_dockerfile_passes_hadolint():
    hadolint = Path(sys.executable).with_name("hadolint")
    done = subprocess.run([hadolint, DEPLOY / "Dockerfile"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")
