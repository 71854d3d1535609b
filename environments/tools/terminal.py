"""The terminal and process tools. A command's own failure is a result, never an error."""

import re
from contextlib import suppress
from typing import Annotated, Literal

from pydantic import WithJsonSchema

from environments.tools.episode import Episode, ToolFailure
from environments.tools.jobs import RETAINED_CHARS, Jobs, TrackedJob
from environments.tools.registry import Result, built_in
from environments.tools.time_limit import time_left
from sandboxes.interface import TIMED_OUT, Job

MAX_OUTPUT_CHARS = 50_000
MAX_TIMEOUT = 600
MAX_WATCH_PATTERNS = 8
PREVIEW_CHARS = 1_000
STDIN_TIMEOUT = 10

# Models are asked for whole seconds, but a fraction has a clear meaning too.
Seconds = Annotated[float, WithJsonSchema({"type": "integer"})]

# No branch reads past the next escape character, so matching takes linear time.
_ANSI = re.compile(
    r"\x1b(?:\[[0-?]*+[ -/]*+[@-~]|[\]PX^_][^\x07\x1b]*+(?:\x07|\x1b\\)|[ -/]*+[0-~])?"
)


@built_in()
async def terminal(
    episode: Episode,
    command: Annotated[str, "The bash command."],
    background: Annotated[bool, "Return at once with a session_id for the process tool."] = False,
    timeout: Annotated[Seconds | None, "Seconds to wait, at most 600."] = None,
    workdir: Annotated[str | None, "The directory for this command alone."] = None,
    pty: Annotated[bool, "Run on a pseudo-terminal."] = False,
    notify_on_complete: Annotated[bool, "Report a background job's end in a later result."] = False,
    watch_patterns: Annotated[
        list[str] | None, "Report in a later result when a background job prints these strings."
    ] = None,
) -> Result:
    """Run a shell command. The working directory and exported variables persist between calls."""
    jobs = await episode.resources.get(Jobs)
    try:
        if "\0" in command:
            raise ToolFailure("A command cannot contain NUL.")
        workdir = await episode.expand(workdir) if workdir else None
        if background:
            patterns = _checked(watch_patterns or [])
            session_id = jobs.reserve()
            job = await _start(episode, command, workdir, pty)
            jobs.by_id[session_id] = TrackedJob(
                session_id, command, job, notify_on_complete, patterns
            )
            started = {"output": "Background process started", "exit_code": 0, "error": None}
            return {**started, "session_id": session_id, "pid": job.pid}
        if timeout and timeout > MAX_TIMEOUT and not episode.trusted:
            raise ToolFailure(f"The timeout is at most {MAX_TIMEOUT} s. Use background=true.")
        run = _run_on_pty if pty else _run
        output, exit_code = await run(episode, command, workdir, _seconds(episode, timeout))
    except (ToolFailure, OSError) as failure:
        raise ToolFailure(str(failure), output="", exit_code=-1) from None
    result = {"output": output.rstrip("\n"), "exit_code": exit_code, "error": None}
    return {**result, **await jobs.notifications()}


@built_in()
async def process(
    episode: Episode,
    action: Annotated[
        Literal["list", "poll", "log", "wait", "kill", "write", "submit", "close"],
        "write sends data to standard input, submit adds a newline, close ends the input.",
    ],
    session_id: Annotated[str | None, "Needed for every action but list."] = None,
    data: Annotated[str, "The text for write and submit."] = "",
    timeout: Annotated[Seconds | None, "Seconds to wait."] = None,
    offset: Annotated[int, "Lines of the log to skip. 0 shows its end."] = 0,
    limit: Annotated[int, "Lines of the log to show."] = 200,
) -> Result:
    """Manage the jobs that the terminal tool started in the background."""
    jobs = await episode.resources.get(Jobs)
    if action == "list":
        summaries = [tracked.summary() for tracked in jobs.by_id.values()]
        return {"processes": summaries, **await jobs.notifications()}
    if not session_id:
        raise ToolFailure(f"{action} needs a session_id.")
    if session_id not in jobs.by_id:
        raise ToolFailure(f"No process has the id {session_id!r}.", status="not_found")

    tracked = jobs.by_id[session_id]
    job = tracked.job
    match action:
        case "poll":
            result = {**tracked.summary(), "output_preview": _plain(job.output[-PREVIEW_CHARS:])}
        case "log":
            result = _log(tracked, max(offset, 0), max(limit, 1))
        case "wait":
            seconds = _seconds(episode, timeout)
            if timeout and not episode.trusted:
                seconds = min(seconds, MAX_TIMEOUT)
            result = await _wait(episode, job, seconds)
        case "kill" if job.exit_code is None:
            await job.kill()
            result = {"status": "killed", "session_id": session_id}
        case _ if job.exit_code is not None:
            result = {"status": "already_exited", "exit_code": job.exit_code}
            if action in ("write", "submit"):
                result["error"] = "The process has exited."
        case "close":
            await job.close_stdin()
            result = {"status": "ok"}
        case _:
            result = await _send(episode, job, data + "\n" if action == "submit" else data)
    return {**result, **await jobs.notifications()}


def _seconds(episode: Episode, timeout: float | None) -> float:
    if timeout is not None and timeout < 0:
        raise ToolFailure("The timeout cannot be negative.")
    return min(timeout or episode.terminal_timeout, time_left())


def _checked(patterns: list[str]) -> list[str]:
    if len(patterns) > MAX_WATCH_PATTERNS or any(len(pattern) > 200 for pattern in patterns):
        raise ToolFailure(f"At most {MAX_WATCH_PATTERNS} watch patterns of 200 characters each.")
    return patterns


async def _start(episode: Episode, command: str, workdir: str | None, pty: bool) -> Job:
    return await episode.sandbox.start_job(
        command, workdir=workdir, pty=pty, output_limit=RETAINED_CHARS
    )


async def _run(
    episode: Episode, command: str, workdir: str | None, seconds: float
) -> tuple[str, int]:
    result = await episode.sandbox.run(
        command, timeout=seconds, workdir=workdir, output_limit=MAX_OUTPUT_CHARS
    )
    return _ANSI.sub("", result.output), result.exit_code


async def _run_on_pty(
    episode: Episode, command: str, workdir: str | None, seconds: float
) -> tuple[str, int]:
    job = await _start(episode, command, workdir, pty=True)
    try:
        result = await _wait(episode, job, seconds)
    finally:
        if job.exit_code is None:
            await job.kill()
    return result["output"], result.get("exit_code", TIMED_OUT)


async def _wait(episode: Episode, job: Job, seconds: float) -> Result:
    with suppress(TimeoutError):
        async with episode.sandbox.clock.timeout(seconds):
            await job.wait()
    output = _shortened(_plain(job.output))
    if job.exit_code is None:
        return {"status": "timeout", "output": output}
    return {"status": "exited", "output": output, "exit_code": job.exit_code}


async def _send(episode: Episode, job: Job, text: str) -> Result:
    data = text.encode()
    try:
        async with episode.sandbox.clock.timeout(STDIN_TIMEOUT):
            await job.write(data)
    except BrokenPipeError:
        raise ToolFailure("Its standard input is closed.", status="error") from None
    except TimeoutError:
        raise ToolFailure("It is not reading its standard input.", status="error") from None
    return {"status": "ok", "bytes_written": len(data)}


def _log(tracked: TrackedJob, offset: int, limit: int) -> Result:
    output = _plain(tracked.job.output)
    lines = output.removesuffix("\n").split("\n") if output else []
    shown = lines[offset : offset + limit] if offset else lines[-limit:]
    return {
        "session_id": tracked.session_id,
        "status": tracked.summary()["status"],
        "output": _shortened("\n".join(shown)),
        "total_lines": len(lines),
        "showing": f"{len(shown)} lines",
    }


def _plain(output: str) -> str:
    return _ANSI.sub("", output).replace("\r\n", "\n")


def _shortened(output: str) -> str:
    omitted = len(output) - MAX_OUTPUT_CHARS
    if omitted <= 0:
        return output
    head = MAX_OUTPUT_CHARS * 2 // 5
    notice = f"\n[... {omitted:,} characters omitted ...]\n"
    return output[:head] + notice + output[head + omitted :]
