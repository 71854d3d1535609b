from sandboxes.owner import is_dead, new_owner


def test_only_an_owner_that_is_surely_gone_is_dead():
    scope, pid, tick, suffix = new_owner().split("-")
    assert not is_dead(f"{scope}-{pid}-{tick}-{suffix}")
    assert is_dead(f"{scope}-{pid}-{int(tick) - 1}-{suffix}"), "its pid was used again"
    assert not is_dead(f"{'0' * 12}-{pid}-{int(tick) - 1}-{suffix}"), "it is on another machine"
    assert not is_dead("somebody-else")
