import secrets
import stat
import subprocess
import sys
from pathlib import Path

from tests.cluster import PROJECT, processes_marked, user_environment, wait_until

DRIVER = """
import os, subprocess, sys, time
import ray

ray.init()

@ray.remote(num_cpus=0, resources={"rented": 1})
class Tenant:
    def settle(self):
        open(os.path.join(os.environ["TMPDIR"], "tenant"), "w").close()
        # Like a sandbox, it inherits no variable.
        return subprocess.Popen(["/bin/sleep", "600"], env={}).pid

tenant = Tenant.remote()
print("=", ray.get(tenant.settle.remote()), flush=True)
while not (draining := ray._private.state.state.get_draining_nodes()):
    time.sleep(0.1)
print("=", *draining, flush=True)
while any(node["Alive"] for node in ray.nodes() if node["NodeID"] in draining):
    time.sleep(0.1)
"""


def test_a_node_joins_drains_and_dies_alone(cluster):
    others = [p for p in cluster.processes() if p.name() in ("raylet", "gcs_server")]
    node = cluster.add_node("rented")
    command, environment = [sys.executable, "-c", DRIVER], cluster.environment
    driver = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
    try:
        answers = (line.split()[1] for line in driver.stdout if line.startswith("="))
        child = int(next(answers))
        own = node.processes()
        assert child in [process.pid for process in own]
        assert list(cluster.token_file.parent.rglob("tenant")) == []
        node.drain(600)
        assert next(answers) == node.id
    finally:
        node.kill()
    assert driver.wait(240) == 0
    driver.stdout.close()

    wait_until(lambda: not set(own) & set(cluster.processes()), "the node's processes to end")
    assert set(others) <= set(cluster.processes())
    assert node not in cluster.nodes
    assert stat.S_IMODE(cluster.token_file.stat().st_mode) == 0o600


def test_a_cluster_ends_with_the_process_that_started_it(tmp_path):
    """A sleeping daemon takes Ray's place, which spares the test a cluster's start."""
    program = """
import subprocess, sys
from deploy.local_cluster import LocalCluster

def start_daemon(cluster):
    subprocess.run(["setsid", "-f", "sleep", "600"], env=cluster._client_environment())

LocalCluster._await_start = lambda cluster, *_: start_daemon(cluster)
LocalCluster._ray_start = lambda *_: None
with LocalCluster([]) as cluster:
    print(cluster.head_home.parent, flush=True)
    sys.stdin.read()
"""
    mark = secrets.token_hex(8)
    with subprocess.Popen(
        [sys.executable, "-c", program],
        env=user_environment(TEST_MARK=mark, TMPDIR=str(tmp_path)),
        cwd=PROJECT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as starter:
        link = Path(starter.stdout.readline().strip())
        wait_until(lambda: "sleep" in [p.name() for p in processes_marked(mark)], "the daemon")
        starter.kill()
    wait_until(lambda: not processes_marked(mark), "the cluster's end", seconds=60)
    assert list(tmp_path.iterdir()) == [] and not link.is_symlink()
