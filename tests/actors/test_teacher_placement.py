"""Teachers count in the GPU shares, and never get a GPU that is meant for an engine."""

from dataclasses import replace

import pytest

from actors.cluster.layout import Demand, Layout, Node
from actors.cluster.placement import check_kernels
from actors.cluster.shares import gpus_wanted, shortage, with_gpu_shares
from actors.config import ClusterConfig, EngineConfig
from actors.model_files import ModelFiles
from actors.plan import OwnWeights, TeacherPlan
from actors.rpc.handle import ClusterError
from actors.supervision import supervisor
from tests.actors.test_placement import training


def taught(resource=None, is_quantised=False, **settings):
    weights = OwnWeights("a/b", "LlamaForCausalLM", is_quantised=is_quantised)
    teacher = TeacherPlan(EngineConfig(**settings), ModelFiles({}), weights, resource)
    return replace(training(), teacher=teacher)


@pytest.mark.parametrize(
    ("gpus", "share", "colocates", "wanted"),
    [(0, 0, False, 0), (1, 0.33, False, 0.99), (2, 1, True, 2), (3, 1, False, 3)],
)
def test_an_engine_a_rank_and_a_teacher_share_out_the_gpus(gpus, share, colocates, wanted):
    placed = with_gpu_shares(taught(), [{"GPU": gpus}])
    assert (placed.teacher.engine.gpus, placed.engine.gpus, placed.train.gpus) == (share,) * 3
    assert (placed.cluster.colocate, gpus_wanted(placed)) == (colocates, pytest.approx(wanted))
    assert placed.teacher.engine.dtype == ("bfloat16" if gpus else "float32")


def test_teachers_that_the_nodes_cannot_hold_are_refused():
    nodes = [{"GPU": 8}, {"big": 1, "GPU": 2}]
    lack = shortage(with_gpu_shares(taught("big", replicas=2, tensor_parallel=2), nodes), nodes)
    assert lack == "the run needs 4 GPUs on nodes with the resource 'big', and the cluster has 2"
    with pytest.raises(ClusterError, match="cannot run this teacher on a CPU"):
        check_kernels(taught(is_quantised=True))


async def test_a_teacher_gets_a_node_of_its_own_at_the_start_and_after_losing_it(monkeypatch):
    async def usable_nodes(_):
        return [Node(name, name, {"GPU": 1}, free_gpus=1) for name in names]

    monkeypatch.setattr(supervisor, "usable_nodes", usable_nodes)
    layouts = [Layout(Demand(None, 1), {role: 1}) for role in ("engine", "teacher")]
    own = supervisor.Supervisor({}, layouts, ClusterConfig(), None, None)
    own._reconcile_groups, own._bad_nodes = lambda: None, lambda _: set()
    names = "ab"
    await own.assign({})
    assert [list(layout.sites) for layout in layouts] == [["a"], ["b"]]
    names = "ac"
    own._update_layouts(await own._refresh_nodes({}), {})
    assert [list(layout.sites) for layout in layouts] == [["a"], ["c"]]
