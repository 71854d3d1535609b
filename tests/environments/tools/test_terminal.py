import asyncio

import pytest

from environments.tools import jobs


async def test_a_failing_command_is_a_result(call):
    result = await call("terminal", command="echo out; echo err >&2; (exit 3)")
    assert result == {"output": "out\nerr", "exit_code": 3, "error": None}


async def test_directory_and_variables_persist_but_workdir_does_not(call, sh):
    here = await sh("mkdir sub && cd sub && export A=1 && pwd")
    assert (await call("terminal", command="pwd", workdir="/tmp"))["output"] == "/tmp"
    assert await sh("echo $A $PWD") == f"1 {here}"
    await call("write_file", path="f", content="x")
    assert await sh(f"cat {here}/f") == "x"


async def test_a_timeout_costs_only_that_command(call, sh):
    result = await call("terminal", command="echo begun; sleep 100", timeout="0.5")
    assert (result["exit_code"], result["error"]) == (124, None)
    assert await sh("echo alive") == "alive"


@pytest.mark.parametrize("extra", [{"timeout": 601}, {"timeout": -1}, {"command": "touch ran\0"}])
async def test_refused_commands_do_not_run(call, sh, extra):
    result = await call("terminal", **{"command": "touch ran", **extra})
    assert result["exit_code"] == -1 and result["error"]
    assert await sh("ls") == ""


async def test_long_output_keeps_both_ends(sh):
    output = await sh("seq 100000")
    assert output.startswith("1\n2\n") and output.endswith("99999\n100000")
    assert 49_000 < len(output) < 50_300


async def test_escape_codes_are_stripped(sh):
    assert await sh(r"printf '\e[1;31mred\e[0m \e]0;title\aok\e(B \xff'") == "red ok \ufffd"


async def test_a_foreground_pty(call):
    result = await call("terminal", command="test -t 1 && echo tty", pty="true")
    assert (result["output"], result["exit_code"]) == ("tty", 0)
    assert (await call("terminal", command="sleep 99", pty=True, timeout=0.2))["exit_code"] == 124


async def test_a_job_from_start_to_end(call):
    started = await call("terminal", command="cat; exit 7", background=True)
    job = {"session_id": started["session_id"]}
    polled = await call("process", action="poll", **job)
    assert (polled["status"], polled["pid"]) == ("running", started["pid"])
    assert "exit_code" not in polled
    assert (await call("process", action="wait", timeout=0.1, **job))["status"] == "timeout"
    for action, data in (("write", "a"), ("submit", 1), ("close", None)):
        assert (await call("process", action=action, data=data, **job))["status"] == "ok"
    waited = await call("process", action="wait", **job)
    assert waited == {"status": "exited", "output": "a1\n", "exit_code": 7}
    assert (await call("process", action="kill", **job))["status"] == "already_exited"
    assert (await call("process", action="write", data="x", **job))["error"]
    (listed,) = (await call("process", action="list"))["processes"]
    assert (listed["command"], listed["exit_code"]) == ("cat; exit 7", 7)


async def test_the_log_pages_and_is_bounded(call):
    await call("terminal", command="seq 10", background=True)
    await call("terminal", command="seq 200000", background=True)
    for session_id in ("proc_1", "proc_2"):
        waited = await call("process", action="wait", session_id=session_id)
    assert len(waited["output"]) < 50_100 and waited["output"].endswith("200000\n")
    tail = await call("process", action="log", session_id="proc_1", limit=2)
    assert (tail["output"], tail["total_lines"]) == ("9\n10", 10)
    page = await call("process", action="log", session_id="proc_1", offset=3, limit=2)
    assert page["output"] == "4\n5"
    assert (await call("process", action="log", session_id="proc_2"))["total_lines"] < 30_000


async def test_unknown_jobs(call):
    assert (await call("process", action="poll", session_id="x"))["status"] == "not_found"
    assert "session_id" in (await call("process", action="poll"))["error"]


async def test_a_full_table_frees_only_finished_jobs(call, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_JOBS", 2)
    results = [await call("terminal", command="sleep 99", background=True) for _ in range(3)]
    assert [result["exit_code"] for result in results] == [0, 0, -1]
    assert (await call("process", action="kill", session_id="proc_2"))["status"] == "killed"
    await call("terminal", command="sleep 99", background=True)
    listed = (await call("process", action="list"))["processes"]
    assert [job["session_id"] for job in listed] == ["proc_1", "proc_3"]


async def test_notifications_come_once(call):
    options = {"notify_on_complete": True, "watch_patterns": '["ready", "(a+)+$"]'}
    await call("terminal", command="echo ready", background=True, **options)
    waited = await call("process", action="wait", session_id="proc_1")
    assert waited["notifications"] == ["proc_1 printed 'ready'", "proc_1 exited with code 0"]
    assert "notifications" not in await call("terminal", command="true")


async def test_writing_to_a_job_that_never_reads_gives_up(call, sh, monkeypatch):
    monkeypatch.setattr("environments.tools.terminal.STDIN_TIMEOUT", 0.3)
    await call("terminal", command="sleep 99", background=True)
    async with asyncio.timeout(60):
        for _ in range(20):
            result = await call("process", action="write", session_id="proc_1", data="x" * 2**19)
            if result["status"] != "ok":
                break
    assert "not reading" in result["error"]
    assert await sh("echo alive") == "alive"
