"""Runs a reward's command in a shell separate from the policy's. It is in no toolset."""

from environments.tools.episode import Episode
from environments.tools.registry import Result, built_in
from environments.tools.time_limit import time_left

OUTPUT_BYTES = 4_000

# Output goes to a file, since a server that the command leaves running would hold a pipe open.
_SCRIPT = f"""
cd -- "$1" || {{ mkdir -p -- "$1" && cd -- "$1"; }} || exit
if log=$(mktemp); then exec 3>"$log" 4<"$log"; rm -f "$log"; else exec 3>/dev/null 4</dev/null; fi
bash --norc -c "$2" >&3 2>&1 3>&- 4<&-
status=$?
tail -c {OUTPUT_BYTES} <&4
exit $status
"""


@built_in()
async def run_check(episode: Episode, command: str, timeout: float) -> Result:
    """Run a command in a new shell, in the directory where the episode began."""
    sandbox, timeout = episode.sandbox, min(timeout, time_left())
    result = await sandbox.run_script(
        _SCRIPT, [sandbox.workdir, command], timeout=timeout, output_limit=OUTPUT_BYTES
    )
    output = result.stdout.decode(errors="replace").rstrip("\n")
    if result.exit_code and not output:
        output = result.stderr[-OUTPUT_BYTES:]
    return {"output": output, "exit_code": result.exit_code}
