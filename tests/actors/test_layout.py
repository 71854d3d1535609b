from actors.cluster.autoscale import SHRINK_PATIENCE, Scaler
from actors.cluster.layout import Demand, Layout, Node

POOL, WORKER = "sandbox pool", "episode worker"


def node(name, gpus=0, free=None, mark="sandbox"):
    return Node(name, name, {mark: 1, "GPU": gpus}, gpus if free is None else free)


def pools_on(names, max_size=None, pools=1, workers=1):
    layout = Layout(Demand("sandbox"), {POOL: pools, WORKER: workers}, max_size)
    assert layout.assign([*map(node, names), node("other", mark="engine")])
    return layout


def test_workers_sit_only_beside_pools_and_beside_every_one():
    assert pools_on("abc", pools=2, workers=5).sites == {
        "a": {POOL: 1, WORKER: 3},
        "b": {POOL: 1, WORKER: 2},
    }
    assert pools_on("ab", pools=3).sites == {"a": {POOL: 2, WORKER: 1}, "b": {POOL: 1, WORKER: 1}}


def test_a_node_that_joins_takes_work_up_to_the_maximum_and_an_idle_one_does_not():
    layout = pools_on("ab", max_size=2)
    layout.update([*map(node, "abcd"), node("e", mark="engine")])
    assert layout.wanted(WORKER) == {"a": 1, "c": 1}


def test_an_idle_node_stands_in_for_a_dead_one_and_otherwise_one_is_asked_for():
    layout = pools_on("ab")
    assert layout.nodes_to_ask_for() == []
    layout.update([node("b")])
    assert layout.wanted(POOL) == {"b": 1}
    layout.update([])
    assert layout.nodes_to_ask_for() == [{"sandbox": 1}]


def test_engines_fill_the_free_gpus():
    nodes = [node("a", 8, free=2, mark="engine"), node("b", 8, mark="engine")]
    assert not Layout(Demand("engine", 2), {"engine": 6}).assign(nodes)
    layout = Layout(Demand("engine", 2), {"engine": 4}, max_size=7)
    assert layout.assign(nodes)
    layout.update([*nodes, node("c", 8, mark="engine")])
    assert layout.wanted("engine") == {"a": 1, "b": 3, "c": 3}
    assert layout.nodes_to_ask_for() == [{"engine": 1, "GPU": 8}] * 3


def test_only_the_bottleneck_grows_and_an_idle_node_is_given_back():
    pools, engines = pools_on("a", max_size=2), Layout(Demand("engine"), {"engine": 1}, max_size=2)
    engines.assign([node("e", mark="engine")])
    scaler, clock = Scaler([engines, pools], window_seconds=10), iter(range(0, 1000, 10))

    def asked_after(windows, engine, pool):
        for _ in range(windows):
            scaler.observe({"engine": engine, POOL: pool}, next(clock))
        return len(engines.nodes_to_ask_for()), len(pools.nodes_to_ask_for())

    assert asked_after(2, engine=3, pool=4) == (2, 1)
    assert asked_after(1, engine=0.2, pool=4) == (1, 2)
    pools.update([node("a"), node("b")])
    assert asked_after(1, engine=0.2, pool=2) == (1, 2)
    assert asked_after(SHRINK_PATIENCE - 1, engine=0.2, pool=0.1) == (1, 2)
    assert asked_after(1, engine=0.2, pool=0.1) == (1, 1)
    assert asked_after(2 * SHRINK_PATIENCE, engine=0, pool=0) == (1, 1)
