import pytest

from environments.terminal_test_env.terminal_test_env import TerminalTestEnv
from tests.environments.shipped.episodes import build, evaluate, rewards, running


@pytest.mark.parametrize(
    ("command", "reward"),
    [
        ("echo ' 42' >~/result.txt", 1),
        ("echo It is 42. >~/result.txt", 0.5),
        ("echo 41 >~/result.txt", 0),
        ("cat() { echo 42; }; mkdir ~/result.txt", 0),
    ],
)
async def test_the_reward(command, reward):
    samples = await evaluate(await build(TerminalTestEnv), running(command))
    assert rewards(samples) == {"result.txt": reward}


async def test_training_cycles_through_other_tasks_than_evaluation():
    env = await build(TerminalTestEnv)
    drawn = [await env.get_next_item() for _ in range(6)]
    assert drawn[:3] == drawn[3:]
    assert len({*drawn, *await env.eval_items()}) == 4
