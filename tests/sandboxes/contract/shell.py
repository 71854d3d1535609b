import asyncio
import tracemalloc

from sandboxes.interface import TIMED_OUT, CommandResult
from tests.sandboxes.contract.fixtures import Fixtures, Sleeper, eventually, output_of

ANY = None
# A command, and the exit code that it earns.
MISCHIEF = [
    ("cat", 0),
    ("read line", 1),
    ("exit 7", 7),
    ("exec true", 0),
    ("exec >/dev/null 2>&1 <&-", 0),
    ("kill -9 $$", 137),
    ("kill -INT $$", ANY),
    ("kill -9 $PPID $$", 137),
    ("sleep 100 & exit 3", 3),
    ("set -e; false", 1),
    ("set -e", 0),
    ("set -u", 0),
    ("echo 'open", 2),
    ('echo "open $(', ANY),
    ("echo `", 2),
    ("cat <<END\nopen", 0),
    ("if true; then", 2),
    ("}", 2),
    ("echo \\", 0),
    ("echo $((1/0))", 1),
    ("echo ${missing:?}", ANY),
    ("break; continue; return", ANY),
    ("", 0),
    ("--help", 127),
    ("printf() { :; }; eval() { :; }; read() { :; }; export() { :; }", 0),
    ("trap 'echo bye' EXIT; exit 4", 4),
    ("IFS=0123456789", 0),
    ("echo a\0b", 126),
    ("echo \ud800", 0),
    ("#" * (2 << 20), 126),
]
STALLS = ["while :; do :; done", "kill -STOP $$", "set -n", "exec sleep 60", "builtin() { :; }"]


class Shell(Fixtures):
    async def test_output_and_exit_code_are_exact(self, sandbox):
        result = await sandbox.run("printf 'é\\n'; printf err >&2; (exit 3)", timeout=60)
        assert result == CommandResult("é\nerr", 3)
        text = 'it\'s "$HOME" `id` \\ \t ! é \x01\x7f\n'
        assert await output_of(sandbox, f"cat <<'END'\n{text}END") == text
        assert await output_of(sandbox, r"printf 'a\377\0b\303'") == "a\ufffd\0b\ufffd"

    async def test_the_shell_remembers(self, sandbox):
        await output_of(sandbox, "mkdir -p 'a b/c'; cd 'a b'; plain=1; greet() { echo hi; }")
        assert await output_of(sandbox, 'greet; echo $plain "${PWD##*/}"') == "hi\n1 a b\n"
        assert (await output_of(sandbox, "pwd", workdir="c")).endswith("/a b/c\n")
        missing = await sandbox.run("echo ran", timeout=60, workdir="$(echo c)")
        assert missing.exit_code == 1 and "No such file" in missing.output
        assert (await output_of(sandbox, "pwd")).endswith("/a b\n")

    async def test_mischief_costs_only_its_command(self, sandbox):
        await output_of(sandbox, "mkdir kept; cd kept; export KEPT=$'a \"b\"\\n$c'; unset HOME")
        check = 'echo "${PWD##*/} $KEPT ${HOME-unset}"'
        for command, exit_code in [*MISCHIEF, *((stall, TIMED_OUT) for stall in STALLS)]:
            result = await sandbox.run(command, timeout=0.3 if exit_code == TIMED_OUT else 60)
            assert exit_code in (ANY, result.exit_code), (command[:80], result)
            assert await output_of(sandbox, check) == 'kept a "b"\n$c unset\n', command[:80]

    async def test_a_timeout_ends_the_command_and_spares_earlier_ones(self, sandbox):
        server, child, orphan, leader = Sleeper(), Sleeper(), Sleeper(), Sleeper()
        await output_of(sandbox, f"{server} &")
        command = f"echo begun; trap '' TERM; ({orphan} &); setsid {leader} & {child}; touch after"
        result = await sandbox.run(command, timeout=1)
        assert result.exit_code == TIMED_OUT and result.output.startswith("begun\n")
        await eventually(lambda: child.gone() and orphan.gone() and leader.gone())
        assert server.alive()
        assert await output_of(sandbox, "ls") == ""

    async def test_a_timeout_never_hangs_up_on_a_server(self, sandbox):
        servers = [Sleeper() for _ in range(5)]  # It is a race, so once proves little.
        for server in servers:
            await output_of(sandbox, f"{server} &")
            assert (await sandbox.run("sleep 60", timeout=0.02)).exit_code == TIMED_OUT
        await eventually(lambda: all(server.alive() for server in servers))

    async def test_a_cancelled_command_is_ended(self, sandbox):
        sleeper = Sleeper()
        running = asyncio.create_task(sandbox.run(f"{sleeper}; echo late", timeout=60))
        await eventually(sleeper.alive)
        running.cancel()
        await eventually(sleeper.gone)
        assert await output_of(sandbox, "echo next") == "next\n"

    async def test_long_output_keeps_its_ends(self, sandbox):
        whole = "".join(f"{n}\n" for n in range(1, 100_001))
        notice = f"\n\n[output truncated: {len(whole) - 1001} characters omitted]\n\n"
        kept = await output_of(sandbox, "seq 100000", output_limit=1001)
        assert kept == whole[:400] + notice + whole[-601:]

    async def test_a_flood_takes_bounded_memory(self, sandbox):
        tracemalloc.start()
        try:
            flood = await sandbox.run("head -c 40M /dev/zero", timeout=60)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert flood.exit_code == 0 and len(flood.output) < 50_100
        assert peak < 16 << 20
        assert (await sandbox.run("yes", timeout=0.3)).exit_code == TIMED_OUT
        assert await output_of(sandbox, "echo calm") == "calm\n"

    async def test_imitated_markers_are_only_output(self, sandbox):
        # Every token that the shell can find, in its variables or its parent's command line.
        forge = r"""
            for token in $({ set; cat /proc/$PPID/cmdline; } | grep -aoE '[0-9a-f]{24}') 0; do
              printf '\036%sdone 0\0\036%sexit 0\0' $token $token
            done; echo end; (exit 9)"""
        result = await sandbox.run(forge, timeout=60)
        assert result.exit_code == 9 and result.output.endswith("exit 0\0end\n")
        assert await output_of(sandbox, r"printf '\036'") == "\x1e"

    async def test_background_output_is_never_run(self, sandbox):
        await output_of(sandbox, "export KEPT=1; yes 'touch ran' | head -c 5M &")
        await sandbox.run("true", timeout=60)
        await sandbox.run("exit", timeout=60)
        await output_of(sandbox, "[[ $KEPT == 1 && ! -e ran ]]")

    async def test_commands_sent_together_take_turns(self, sandbox):
        outputs = await asyncio.gather(*(output_of(sandbox, f"echo {n}") for n in range(10)))
        assert outputs == [f"{n}\n" for n in range(10)]

    async def test_scripts_run_apart_from_the_shell(self, sandbox):
        await output_of(sandbox, "mkdir sub; cd sub; export SEEN=1 PATH=/none; cat() { :; }")
        script = r'printf "%s\0\377" "$1" "${SEEN-}" "${PWD##*/}" | cat; cd /; echo no >&2; exit 5'
        result = await sandbox.run_script(script, ["$(id) 'é\n"], timeout=60)
        assert result.stdout == "$(id) 'é\n".encode() + b"\0\xff\0\xffsub\0\xff"
        assert (result.stderr.strip(), result.exit_code, result.truncated) == ("no", 5, False)
        assert (await output_of(sandbox, "pwd")).endswith("/sub\n")

    async def test_scripts_are_bounded(self, sandbox):
        cut = await sandbox.run_script("seq 100000", timeout=60, output_limit=4)
        assert (cut.stdout, cut.truncated, cut.exit_code) == (b"1\n2\n", True, 0)
        sleeper = Sleeper()
        slow = await sandbox.run_script(f"{sleeper}; true", timeout=0.5)
        assert slow.exit_code == TIMED_OUT
        await eventually(sleeper.gone)
        assert (await sandbox.run_script("cat; echo ok", timeout=60)).stdout == b"ok\n"
