"""Runs a task's tests in the agent's sandbox, once the agent is done.

Only a reward file that appears while test.sh runs counts. Its exit status does not.
"""

import json
import math
import shlex
from dataclasses import dataclass
from statistics import fmean

from environments.harbor.tasks import TerminalTask
from environments.tool_context import ToolContext
from sandboxes.interface import TIMED_OUT

LOGS = "/logs/verifier"
UPLOAD_SECONDS = 60
"""Room for the commands that put the tests in place."""
_KEPT = f"{LOGS}/kept"
_PLANTED = 90

# The tests need the agent's servers, so its processes live on. To catch one that writes rewards,
# the files are moved aside as soon as the tests end, and must not come back.
_RUN = f"""
rm -rf {LOGS}/*; mkdir -p {LOGS}
[[ -e {LOGS}/reward.txt || -e {LOGS}/reward.json ]] && exit {_PLANTED}
chmod +x /tests/test.sh
/tests/test.sh >{LOGS}/test-stdout.txt 2>&1
tail -c 65536 {LOGS}/test-stdout.txt
rm -rf {_KEPT}; mkdir {_KEPT} && mv {LOGS}/reward.txt {LOGS}/reward.json {_KEPT} 2>/dev/null
sleep 0.5
[[ ! -e {LOGS}/reward.txt && ! -e {LOGS}/reward.json ]] || exit {_PLANTED}
"""


@dataclass(frozen=True)
class Verdict:
    reward: float
    output: str
    error: str | None = None
    """Why the tests gave no reward of their own."""


def verify(task: TerminalTask, ctx: ToolContext) -> Verdict:
    if not task.image_has_tests:
        # The agent may have left files for the test runner to pick up, such as a conftest.py.
        ctx.check("rm -rf /tests/* /tests/.[!.]*")
    tests = {f"/tests/{name}": data for name, data in task.tests.items()}
    programs = [path for path, data in tests.items() if data.startswith((b"#!", b"\x7fELF"))]
    programs += [f"/tests/{name}" for name in task.test_programs]
    lines = [f"export {name}={shlex.quote(value)}" for name, value in task.test_variables.items()]
    lines += [f"chmod +x {shlex.quote(path)}" for path in dict.fromkeys(programs)]
    ran = ctx.check("\n".join([*lines, _RUN]), task.test_timeout, tests)
    output = ran["output"]
    if ran["exit_code"] == TIMED_OUT:
        if ctx.time_limit < task.test_timeout:
            raise TimeoutError(
                f"the tests may take {task.test_timeout:g} s, and were stopped after "
                f"{ctx.time_limit:.0f}. On a cloud, raise sandbox.cloud.lifetime_seconds"
            )
        return Verdict(0.0, output, f"the tests did not end in {task.test_timeout:g} s")
    if ran["exit_code"] == _PLANTED:
        return Verdict(0.0, output, "something other than the tests writes reward files")
    if ran["exit_code"] != 0:
        return Verdict(0.0, output, "the tests could not be run")
    texts = [ctx.read_text(f"{_KEPT}/reward.{kind}", 2**16) for kind in ("json", "txt")]
    rewards = [_number(text) for text in texts if text is not None]
    if not rewards:
        return Verdict(0.0, output, "the tests wrote no reward file")
    if not all(map(math.isfinite, rewards)):
        return Verdict(0.0, output, "the reward file holds no number")
    # Tests overwrite the file that they use, but not the other.
    return Verdict(min(rewards), output)


def _number(text: str) -> float:
    """Of several named numbers, the one called `reward`, or else their mean."""
    try:
        if not text.lstrip().startswith("{"):
            return float(text)
        named = json.loads(text)
        return float(named["reward"]) if "reward" in named else fmean(named.values())
    except (ValueError, TypeError, OverflowError, RecursionError):
        return math.nan
