"""The bubblewrap jail that the local and ssh back ends run, as a command line.

A jail's files are one tmpfs and its processes one pid namespace, so both vanish with its first
process. That process starts a script on request, wired to two FIFOs in the jail's folder on the
host, and ends when its standard input does.
"""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Self

from sandboxes import wire
from sandboxes.backend import Changes
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.wire import frame, quote

READY = b"ready\n"
PREFIX = "rollout-sandbox."
NOBODY = 65534

PIPES = "/run/pipes"
_SPARE_PROCESSES = 16
# A tmpfs counts no bytes for an empty file, a folder or a link, though each takes memory.
_BYTES_PER_FILE = 4096
# Where a jail's writable mounts are first made, unseen by the host: folders that every Linux has
# and bubblewrap does not need.
_STAGED = {"/": "/sys", "/dev/shm": "/dev/pts"}
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# The rest of /etc can hold credentials, such as those of a package mirror.
_SHARED = "/usr /bin /sbin /lib /lib32 /lib64 /etc/alternatives /etc/ld.so.cache /etc/java*"
_SHARED_FOR_NETWORK = (
    "/etc/resolv.conf",
    "/etc/ssl/certs",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/certs",
)

NOT_ITS_OWN = (*_SHARED.split(), *_SHARED_FOR_NETWORK, "/proc", "/dev", PIPES)

SURVEY = f"""
echo "uid $UID"
for program in bwrap setpriv unshare mount; do echo "$program $(command -v $program)"; done
echo "nobody $(id -un {NOBODY} 2>/dev/null) $(getent group {NOBODY} 2>/dev/null | cut -d: -f1)"
echo "options" $(bwrap --help 2>&1 | grep -o -e --size -e --disable-userns)
for path in {_SHARED}; do
  if [[ -L $path ]]; then echo "link $path $(readlink $path)"
  elif [[ -e $path ]]; then echo "share $path"; fi
done
"""

# Without a namespace, a sandbox's processes are those of its session or with its mark.
_CLEAN_UP = r"""
mark=SANDBOX_FOLDER=$SANDBOX_FOLDER
for round in 1 2 3; do
  marked=$(grep -lzxF -- "$mark" /proc/[0-9]*/environ)
  for process in /proc/[0-9]*; do
    read -r stat <"$process/stat" && set -- ${stat##*) } || continue
    [[ $process != /proc/$$ && ($4 == "$$" || $marked == *$process/*) ]] && kill -9 "${process##*/}"
  done
done
chmod -R u+rwx "$SANDBOX_FOLDER"
rm -rf "$SANDBOX_FOLDER"
"""


def folder_name(owner: str) -> str:
    return f"{PREFIX}{owner}.{secrets.token_hex(6)}"


def owner_of(folder: str) -> str:
    return folder.rpartition(PREFIX)[2].partition(".")[0]


def request(pipe: str, script: str) -> bytes:
    """Asks a jail to run a script between the FIFOs `PIPE.in` and `PIPE.out`."""
    return frame(f"{pipe} {script}")


@dataclass(frozen=True)
class Jail:
    """How to start a sandbox on one host."""

    isolate: bool
    bwrap: str = ""
    options: tuple[str, ...] = ()
    mounts: tuple[str, ...] = ()
    root: bool = False
    setpriv: str = ""
    """Set when root's sandboxes run as nobody."""
    nobody: tuple[str, ...] = (str(NOBODY), str(NOBODY))
    """Its user and group. setpriv first asks every name service for a number as if for a name."""
    unshare: str = ""
    mount: str = ""
    """Both are set when they make the tmpfs, since bubblewrap cannot limit its number of files."""
    reused: bool = False

    @classmethod
    async def choose(
        cls, survey: str, isolate: bool, where: str, attempt: Callable[[Self], Awaitable[None]]
    ) -> Self:
        """The safest jail that `attempt` can start on the host which gave this output to SURVEY."""
        facts: dict[str, str] = {}
        mounts: list[str] = []
        for line in survey.splitlines():
            key, _, value = line.partition(" ")
            if key == "link":
                mounts += ["--symlink", *reversed(value.split(" ", 1))]
            elif key == "share":
                mounts += ["--ro-bind", value, value]
            else:
                facts[key] = value
        if not isolate:
            await attempt(jail := cls(isolate=False))
            return jail
        way_out = "To run the model's commands with no isolation, set sandbox.isolate=false."
        if not facts.get("bwrap"):
            raise SandboxError(
                f"bubblewrap is not installed on {where}. Run `sudo apt-get install bubblewrap` "
                f"(or `sudo dnf install bubblewrap`). {way_out}"
            )
        root = facts["uid"] == "0"
        jail = cls(True, facts["bwrap"], tuple(facts["options"].split()), tuple(mounts), root)
        if len(names := facts.get("nobody", "").split()) == 2:
            jail = replace(jail, nobody=tuple(names))
        candidates = [replace(jail, setpriv=facts["setpriv"])] if root and facts["setpriv"] else []
        candidates.append(jail)
        if (unshare := facts.get("unshare")) and (mount := facts.get("mount")):
            counting = [replace(each, unshare=unshare, mount=mount) for each in candidates]
            candidates = [each for pair in zip(counting, candidates, strict=True) for each in pair]
        for candidate in candidates:
            try:
                await attempt(candidate)
                return candidate
            except SandboxError as error:
                failure = error
        raise SandboxError(
            f"bubblewrap does not work on {where}: {failure}. It needs user namespaces: on Ubuntu, "
            "run `sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0`; in a container, "
            f"start that with --privileged or use sandbox=docker. {way_out}"
        )

    def gaps(self) -> dict[str, str]:
        if not self.isolate:
            return {"isolation": "is off: commands run on the host itself, with no limits"}
        gaps = {"cpus": "is not enforced", "memory_mb": "holds for each process, not for their sum"}
        if self.root and not self.setpriv:
            gaps["processes"] = "is not enforced"
            gaps["isolation"] = "is weaker: they could not run as nobody, so they run as root"
        if not self.unshare:
            gaps["disk_mb"] = (
                "does not count empty files, because unshare could not mount a tmpfs"
                if "--size" in self.options
                else "is not enforced by this old bubblewrap"
            )
        return gaps

    def workdir(self, spec: SandboxSpec, folder: str) -> str:
        return str(spec.workdir) if self.isolate else f"{folder}/files{spec.workdir}"

    def to_reset(self, spec: SandboxSpec) -> tuple[str, ...]:
        """See `Box.writable`."""
        is_reusable = self.reused and self.isolate and not spec.network
        return (*_STAGED, "/dev/mqueue") if is_reusable else ()

    def changes(self, spec: SandboxSpec) -> Changes:
        """An isolated jail is saved whole, and takes the place of all that a new one was given."""
        options = list(zip(self.mounts[::3], self.mounts[2::3], strict=True))
        mounts = [path for option, path in options if option == "--ro-bind"]
        mounts += ["/proc", "/dev", PIPES, *(_SHARED_FOR_NETWORK if spec.network else ())]
        workdir = PurePosixPath(str(spec.workdir))
        made = [str(path) for path in (workdir, *workdir.parents[:-1]) if path.name]
        return Changes(
            deleted=["/tmp", "/home", "/etc/passwd", "/etc/group", "/etc/hosts"]
            + [path for path in made if not any(_overlap(path, mount) for mount in mounts)],
            expected=[path for option, path in options if option == "--symlink"],
            everything=True,
            without=mounts,
        )

    def command(self, spec: SandboxSpec, folder: str) -> list[str]:
        """Starts the sandbox whose pipes are in `folder`. It prints READY, or what went wrong.

        Run it in a session of its own, with an empty environment.
        """
        if spec.image or spec.dockerfile:
            raise SandboxError(
                "the task asks for an image, but local and ssh sandboxes run the host's programs: "
                "use sandbox=docker"
            )
        if not self.isolate:
            return self._unisolated(spec, folder)
        assert spec.memory_mb and spec.disk_mb and spec.processes
        command = [self.bwrap, "--unshare-all", "--unshare-user", "--as-pid-1", "--die-with-parent"]
        command += ["--uid", "1000", "--gid", "1000", "--cap-drop", "ALL", "--hostname", "sandbox"]
        # Files live in memory, so the memory limit bounds them too.
        size = min(spec.disk_mb, spec.memory_mb) << 20
        if self.unshare:
            command = [*self._with_staged_mounts(size), *command]
        if self.setpriv:
            drop = [f"--reuid={self.nobody[0]}", f"--regid={self.nobody[1]}", "--clear-groups"]
            command = [self.setpriv, *drop, *command]
        if "--disable-userns" in self.options:
            command.append("--disable-userns")
        command += [*self._writable("/", size), *self.mounts, "--proc", "/proc", "--dev", "/dev"]
        if self.reused:  # Unmounted, the message queues would be hidden from a reset.
            command += ["--mqueue", "/dev/mqueue"]
        command += [*self._writable("/dev/shm", size), "--remount-ro", "/dev"]
        command += ["--ro-bind", folder, PIPES, "--dir", "/tmp", "--dir", "/home/sandbox"]
        command += ["--dir", "/etc", "--dir", str(spec.workdir), "--chdir", "/"]
        if spec.network:
            command.append("--share-net")
            for path in _SHARED_FOR_NETWORK:
                command += ["--ro-bind-try", path, path]
        # The spare processes let tools work on while the policy sits at its limit.
        # LC_ALL is not exported: it only spares this shell and its forks the loading of a locale.
        prologue = f"""
            LC_ALL=C
            export PATH={_PATH} HOME=/home/sandbox USER=sandbox LANG=C.UTF-8 TERM=dumb
            echo sandbox:x:1000:1000::$HOME:/bin/bash >/etc/passwd
            echo sandbox:x:1000: >/etc/group
            echo 127.0.0.1 localhost sandbox >/etc/hosts
            {{ echo 1000 >/proc/self/oom_score_adj; }} 2>/dev/null
            ulimit -c 0 -d {spec.memory_mb << 10} -u {spec.processes + _SPARE_PROCESSES} || exit
        """
        script = prologue + spawner_script(PIPES, f"ulimit -Su {spec.processes}")
        return [*command, "/bin/bash", "--norc", "-c", script]

    def _with_staged_mounts(self, size: int) -> list[str]:
        """A command's prefix."""
        options = f"nosuid,nodev,mode=755,size={size},nr_inodes={size // _BYTES_PER_FILE}"
        steps = [f'"$0" -nic -t tmpfs -o {options} tmpfs {place}' for place in _STAGED.values()]
        script = " && ".join([*steps, 'exec "$@"'])
        return [self.unshare, "--map-root-user", "--mount", "/bin/sh", "-c", script, self.mount]

    def _writable(self, path: str, size: int) -> list[str]:
        if self.unshare:
            return ["--bind", _STAGED[path], path]
        return [*(["--size", str(size)] if "--size" in self.options else []), "--tmpfs", path]

    def _unisolated(self, spec: SandboxSpec, folder: str) -> list[str]:
        home, temporary = f"{folder}/files/home", f"{folder}/files/tmp"
        variables = [f"PATH={_PATH}", f"HOME={home}", f"TMPDIR={temporary}", "LANG=C.UTF-8"]
        variables += ["TERM=dumb", f"SANDBOX_FOLDER={folder}"]
        folders = " ".join(map(quote, (home, temporary, self.workdir(spec, folder))))
        prologue = f'mkdir -m 700 "$SANDBOX_FOLDER/files" && mkdir -p {folders} || exit'
        script = prologue + spawner_script(folder, ":") + _CLEAN_UP
        return ["/usr/bin/env", *variables, "bash", "--norc", "-c", script]


def _overlap(path: str, other: str) -> bool:
    return f"{path}/".startswith(f"{other}/") or other.startswith(f"{path}/")


def spawner_script(pipes: str, limit: str) -> str:
    return f"""
        echo ready
        exec 2>/dev/null
        set -m
        while {wire.READ_FRAME}; do
          pipe={quote(pipes)}/${{request%% *}}
          (set +m; {limit}; eval "${{request#* }}") <"$pipe.in" >"$pipe.out" &
          disown
        done
    """
