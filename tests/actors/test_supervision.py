"""The actor group and the supervisor, with Ray's actors and nodes faked."""

import asyncio
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.cluster import nodes, placement
from actors.cluster.layout import Demand, Layout, Node
from actors.config import ClusterConfig
from actors.rpc.handle import ClusterError
from actors.rpc.status import Status
from actors.supervision import actor_group, supervisor
from actors.supervision.activity import Activity
from actors.supervision.actor_group import MAX_FAILED_STARTS, ActorGroup, ActorSpec
from tests.actors.fakes import InProcess, until
from tests.actors.test_placement import plan_of


class Engine:
    in_flight, hangs, child_hangs, closed = 0, False, False, False

    async def status(self):
        if self.hangs:
            await asyncio.Event().wait()
        return Status(self.in_flight)

    async def ping(self):
        if self.child_hangs:
            await asyncio.Event().wait()

    async def close(self):
        self.closed = True


class Cluster:
    """It wants one engine. A start fails on the nodes in `broken`."""

    def __init__(self):
        self.nodes, self.broken, self.starts = "a", "", []
        self.config = ClusterConfig(resource_timeout=0)
        spec = ActorSpec("engine", Engine, {}, self._start, ping=Engine.ping)
        self.group = ActorGroup(spec, self.config, mock.Mock(), mock.Mock())
        layouts = [Layout(Demand("engine"), {"engine": 1}, uses_new_nodes=False)]
        self.supervisor = supervisor.Supervisor(
            {"engine": self.group}, layouts, self.config, Activity(), mock.Mock()
        )
        self.running = None

    async def start(self):
        await self.supervisor.assign({})
        await self.supervisor.await_start({})
        self.running = asyncio.create_task(self.supervisor.run(dict))
        return self.group.ready[0]

    async def usable_nodes(self, gpus_taken):
        return [Node(name, name, {"engine": 1}) for name in self.nodes]

    def ready(self):
        return [(actor.name, actor.node) for actor in self.group.ready]

    async def _start(self, actor):
        self.starts.append(actor.node)
        if actor.node in self.broken:
            raise ClusterError(f"{actor.name} failed in start")


@pytest.fixture
async def cluster(monkeypatch):
    creator = SimpleNamespace(remote=lambda: InProcess(Engine()))
    remote = SimpleNamespace(options=lambda **options: creator)
    monkeypatch.setattr(actor_group, "remote_class", lambda actor_class: remote)
    monkeypatch.setattr(actor_group, "NodeAffinitySchedulingStrategy", mock.Mock())
    monkeypatch.setattr(actor_group.ray, "kill", lambda actor: setattr(actor, "killed", True))
    monkeypatch.setattr(actor_group, "STATUS_SECONDS", 0.005)
    monkeypatch.setattr(supervisor, "POLL_SECONDS", 0.005)
    monkeypatch.setattr(supervisor, "NodeRequests", mock.AsyncMock)
    cluster = Cluster()
    monkeypatch.setattr(supervisor, "usable_nodes", cluster.usable_nodes)
    yield cluster
    if cluster.running:
        cluster.running.cancel()
        await asyncio.gather(cluster.running, return_exceptions=True)
    await cluster.group.close()


async def test_a_dead_actor_is_replaced(cluster, caplog):
    (await cluster.start()).ray_actor.killed = True
    await until(lambda: cluster.ready() == [("engine 1", "a")])
    assert cluster.group.deaths == 1
    assert "engine 0 died. Its work moves to other actors." in caplog.text


@pytest.mark.parametrize("fault", ["hangs", "child_hangs"])
async def test_an_actor_that_stops_responding_is_killed_and_replaced(cluster, caplog, fault):
    cluster.config.silence_timeout = 0.5
    first = await cluster.start()
    setattr(first.ray_actor.actor, fault, True)
    await until(lambda: cluster.ready() == [("engine 1", "a")])
    assert first.ray_actor.killed and "engine 0 stopped responding" in caplog.text


async def test_an_actor_on_a_draining_node_waits_for_a_successor_and_finishes_its_work(cluster):
    first = await cluster.start()
    engine = first.ray_actor.actor
    engine.in_flight, cluster.nodes = 1, ""
    await until(lambda: not cluster.supervisor.nodes)
    assert first.is_ready
    cluster.nodes = "b"
    await until(lambda: cluster.ready() == [("engine 1", "b")])
    await asyncio.sleep(0.05)
    assert first.draining and not engine.closed
    engine.in_flight = 0
    await until(lambda: first.dead)
    assert engine.closed and cluster.group.deaths == 0


async def test_a_node_where_starts_keep_failing_is_left_for_another(cluster):
    cluster.nodes = "ab"
    first = await cluster.start()
    cluster.broken, first.ray_actor.killed = "a", True
    await until(lambda: [node for _, node in cluster.ready()] == ["b"])
    assert cluster.starts == ["a"] * (1 + MAX_FAILED_STARTS) + ["b"]


async def test_the_run_ends_when_no_node_can_start_a_replacement(cluster):
    first = await cluster.start()
    cluster.broken, first.ray_actor.killed = "a", True
    with pytest.raises(ClusterError, match="failed in start"):
        await cluster.running


async def test_the_run_ends_when_a_role_stays_empty(cluster):
    first = await cluster.start()
    cluster.config.start_timeout, cluster.nodes, first.ray_actor.killed = 0.05, "", True
    with pytest.raises(ClusterError, match=r"no engine for cluster.start_timeout=0.05 s\. It"):
        await cluster.running


async def test_an_error_in_the_first_start_is_not_retried(cluster):
    cluster.broken = "a"
    with pytest.raises(ClusterError, match="engine 0 failed in start"):
        await cluster.start()
    assert cluster.starts == ["a"]


async def test_a_cluster_without_capacity_is_refused(cluster):
    cluster.nodes = ""
    with pytest.raises(ClusterError, match="no capacity for 1 engines, each of which needs the"):
        await cluster.start()


async def test_the_watchdog_names_a_stalled_stage_once(cluster, caplog):
    await cluster.start()
    cluster.config.stall_timeout = 0.01
    with cluster.supervisor._activity.driver_waits_for("get_next_item"):
        await until(lambda: "Watchdog" in caplog.text)
        await asyncio.sleep(0.05)
    assert caplog.text.count("get_next_item") == 1


async def test_the_nodes_that_a_run_asked_for_are_held_until_its_actors_have_started(
    cluster, monkeypatch
):
    asked, requests = [], nodes.NodeRequests()
    monkeypatch.setattr(nodes, "request_resources", lambda bundles: asked.append(bundles))
    offers = [[], [Node("a", "a", {"engine": 1, "sandbox": 1})]]
    monkeypatch.setattr(placement, "usable_nodes", mock.AsyncMock(side_effect=offers))
    await placement.place(plan_of(ClusterConfig(address="a", engine_resource="engine")), requests)
    cluster.supervisor._requests = requests
    await cluster.supervisor.assign({})
    await cluster.supervisor.await_start({})
    assert [bool(bundles) for bundles in asked] == [True]
    cluster.running = asyncio.create_task(cluster.supervisor.run(dict))
    await until(lambda: asked[-1] == [])
