"""A fork behaves as a new Python would, and where it could not, the launcher starts one."""

import json
import os
import resource
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from actors.cluster.forking import launcher
from actors.cluster.forking.server import SECRET_VARIABLE
from actors.cluster.forking.servers import Preload, fork_servers, forked_from
from sandboxes.temporary import short_path
from tests.cluster import wait_until

MARK = "import sys; sys.preloaded = True"
IS_FORK = "import sys; print(hasattr(sys, 'preloaded'))"
WAITS = """
import os, subprocess, sys
print(os.getppid(), os.getpid(), subprocess.Popen(["sleep", "600"]).pid, flush=True)
print(sys.stdin.readline(), end="")
"""


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack, tmp_path):
    """Starts a server that runs some code, and gives the variables of its launchers."""

    def start(code="", **variables):
        preload = Preload(["first", "alias"], ["builtins:exec", f"{MARK}\n{code}"])
        folder, variables = stack.enter_context(short_path(tmp_path)), os.environ | variables
        found = stack.enter_context(fork_servers([preload], folder, variables))
        return variables | found | forked_from("alias")

    return start


def launch(variables, *arguments, **options):
    command = [*launcher.COMMAND, *arguments]
    return subprocess.run(
        command, env=variables, capture_output=True, text=True, timeout=60, **options
    )


def is_fork(variables, **options):
    return {"True\n": True, "False\n": False}[launch(variables, "-c", IS_FORK, **options).stdout]


def waiting(stack, variables):
    """Gives the launcher, and then the server, the fork and a child of the fork."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    proxy = subprocess.Popen([*launcher.COMMAND, "-c", WAITS], env=variables, **pipes)
    stack.enter_context(proxy)
    return proxy, *(psutil.Process(int(pid)) for pid in proxy.stdout.readline().split())


def wait_for_end(*processes):
    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, processes)), "their end", seconds=20)


def test_a_fork_inherits_what_a_new_python_would(serve, tmp_path):
    (script := tmp_path / "script.py").write_text("""
import os, resource, signal, sys
print(sys.argv, __name__, os.getcwd(), os.environ["MINE"], input(), os.nice(0))
print(resource.getrlimit(resource.RLIMIT_NOFILE), signal.pthread_sigmask(signal.SIG_BLOCK, []))
print(open("/proc/self/oom_score_adj").read(), signal.getsignal(signal.SIGTERM))
print(os.pread(int(sys.argv[1]), 9, 0), signal.set_wakeup_fd(-1))
print(hasattr(sys, "preloaded"), file=sys.stderr)
""")

    def set_up():
        os.nice(3)
        resource.setrlimit(resource.RLIMIT_NOFILE, (999, 999))
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        Path(launcher.OOM_SCORE).write_text("777")

    variables = serve() | {"MINE": "late"}
    with script.open() as file:
        options = {"pass_fds": [file.fileno()], "preexec_fn": set_up, "cwd": tmp_path}
        fork, new = (
            launch(
                variables | forked_from(name),
                "-B",
                script,
                str(file.fileno()),
                input="hi",
                **options,
            )
            for name in ("first", "unknown")
        )
    assert (fork.stderr, new.stderr) == ("True\n", "False\n")
    assert fork.stdout == new.stdout


def test_forks_draw_different_numbers(serve):
    variables = serve("import numpy.random, sandboxes.quota", OMP_NUM_THREADS="2")
    draw = """
import numpy, sandboxes.quota, sys
assert sys.preloaded
print(numpy.random.random(), sandboxes.quota._jitter.random())
"""
    draws = [launch(variables, "-c", draw, check=True).stdout.split() for _ in range(2)]
    assert len({*draws[0], *draws[1]}) == 4


def test_the_collector_of_a_fork_runs_and_sees_what_was_imported(serve):
    look = "import gc, sys; print(gc.isenabled(), any(o is sys.made for o in gc.get_objects()))"
    assert launch(serve("sys.made = []"), "-c", look).stdout == "True True\n"


def test_the_launcher_ends_as_its_fork_does(serve, tmp_path):
    (kept := tmp_path / "kept").touch()
    variables = serve(f"import atexit, os; atexit.register(os.remove, {str(kept)!r})")
    for code, status, words in [
        ("sys.exit(3)", 3, ""),
        ("sys.exit('no good')", 1, "no good"),
        ("1 / 0", 1, "ZeroDivisionError"),
        ("os.kill(os.getpid(), 9)", -9, ""),
        ("os.kill(os.getpid(), 15)", -15, ""),
    ]:
        ended = launch(variables, "-c", f"import os, sys; sys.preloaded; {code}")
        assert (ended.returncode, words in ended.stderr) == (status, True)
    assert kept.exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_signal_to_the_launcher_ends_the_fork_and_its_children(stack, serve, number):
    proxy, _, fork, child = waiting(stack, serve())
    proxy.send_signal(number)
    wait_for_end(fork, child)


def test_a_fork_may_handle_the_launchers_sigterm(serve):
    code = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print(sys.preloaded, flush=True)
time.sleep(60)
"""
    command = [*launcher.COMMAND, "-c", code]
    with subprocess.Popen(command, env=serve(), stdout=subprocess.PIPE) as proxy:
        assert proxy.stdout.readline() == b"True\n"
        status = Path(f"/proc/{proxy.pid}/status")
        handled = lambda: int(status.read_text().partition("SigCgt:")[2].split()[0], 16)  # noqa: E731
        wait_until(lambda: handled() >> signal.SIGTERM - 1 & 1, "the launcher's handler")
        proxy.terminate()
    assert proxy.returncode == 7


def test_stopping_the_server_ends_its_forks(stack, serve):
    with ExitStack() as own:
        _, server, fork, child = waiting(own, serve())
        fork.suspend()
        stack.close()
        wait_for_end(server, fork, child)


def test_a_server_runs_its_exit_handlers_and_does_not_take_its_modules_apart(
    stack, serve, tmp_path
):
    code = f"""
import atexit, os, sys
atexit.register(os.mkdir, "{tmp_path}/handled")
sys.kept = type("Kept", (), {{"__del__": lambda _, make=os.mkdir: make("{tmp_path}/freed")}})()
"""
    assert is_fork(serve(code))
    stack.close()
    assert (tmp_path / "handled").exists() and not (tmp_path / "freed").exists()


def test_a_dead_server_costs_no_fork_and_no_later_launch(stack, serve):
    variables = serve()
    proxy, server, _, child = waiting(stack, variables)
    server.kill()
    child.kill()
    wait_for_end(server)
    assert not is_fork(variables)
    assert proxy.poll() is None
    assert proxy.communicate("still here\n")[0] == "still here\n"


def test_a_variable_that_imports_read_needs_a_new_python(serve):
    variables = serve("import os; os.environ['LD_MINE'] += ':more'", LD_MINE="a", LD_PRELOAD="")
    for name in ("HF_HOME", "PYTHONPATH", "OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES", "LD_MINE"):
        assert not is_fork(variables | {name: "7"}), name
    for same in ({}, {"LD_MINE": "a:more"}, {"LD_MINE": ""}, {"PYTHONBREAKPOINT": "ray"}):
        assert is_fork(variables | same), same


def test_only_the_clusters_own_launchers_get_a_fork(serve):
    variables = serve()
    assert not is_fork(variables | {SECRET_VARIABLE: "guessed"})
    assert not is_fork({k: v for k, v in variables.items() if k != SECRET_VARIABLE})
    assert is_fork(variables)


def test_a_descriptor_that_an_import_holds_is_not_replaced(serve, tmp_path):
    with (tmp_path / "file").open("w") as file:
        number = os.dup2(file.fileno(), 200)
    try:
        variables = serve(f"import os; os.dup2(1, {number})")
        assert (is_fork(variables), is_fork(variables, pass_fds=[number])) == (True, False)
    finally:
        os.close(number)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("import missing", "No module named 'missing'"),
        ("import _thread, time; _thread.start_new_thread(time.sleep, (60,))", "started a thread"),
    ],
)
def test_a_server_that_cannot_fork_leaves_it_to_a_new_python(serve, tmp_path, code, words):
    assert not is_fork(serve(code))
    wait_until(lambda: words in (tmp_path / "first.log").read_text(), "its log", seconds=20)


@pytest.mark.parametrize(
    ("context", "output"),
    [
        ({"py_executable": sys.executable, "command_prefix": []}, "True set ['--port=1']"),
        ({"command_prefix": ["cd", "job", "&&"]}, "Ray's own"),
        ({"py_executable": "uv run"}, "Ray's own"),
        ({"env_vars": {"MINE": "${HOME}/x"}}, "Ray's own"),
    ],
)
def test_rays_setup_is_skipped_if_it_only_sets_variables(serve, tmp_path, context, output):
    (setup := tmp_path / "setup_worker.py").write_text('print("Ray\'s own")')
    (worker := tmp_path / "worker.py").write_text(
        "import os, sys; print(sys.preloaded, os.environ['MINE'], sys.argv[1:])"
    )
    text = json.dumps({"env_vars": {"MINE": "set"}} | context)
    flags = ["--port=1", "--language=PYTHON", f"--serialized-runtime-env-context={text}"]
    assert launch(serve(), setup, worker, *flags).stdout == f"{output}\n"
