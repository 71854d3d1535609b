"""A Harbor task, made from a row with the columns of the hub's data sets."""

import posixpath
import re
import shlex
from dataclasses import dataclass, replace

from environments.data.rows import Row
from environments.harbor import compose
from environments.harbor.files import Files, Folder, as_unix_text, read_folder
from sandboxes.interface import SandboxSpec
from sandboxes.stack import MAIN, Service, Stack, below

DEFAULT_WORKDIR = "/app"
"""For back ends that cannot ask the image."""
DEFAULT_TEST_TIMEOUT = 600
OPEN_FOLDERS = ("/tests", "/logs/verifier", "/logs/agent", "/logs/artifacts")

_CANARY = re.compile(r"(?i)\A(?:[^\S\n]*(?:<!--.*canary.*-->|#.*canary.*)[^\S\n]*(?:\n|\Z))+")


@dataclass(frozen=True)
class TerminalTask:
    name: str
    category: str | None
    difficulty: str | None
    instruction: str
    sandbox: SandboxSpec
    tests: Files
    test_variables: dict[str, str]
    agent_timeout: float | None
    test_timeout: float
    test_programs: tuple[str, ...] = ()
    """Those of `tests` that are executable."""
    image_has_tests: bool = False
    """The Dockerfile puts files in /tests, so that folder is not emptied."""
    with_canary: str | None = None
    """The instruction as it was written."""


def read_task(name: str, row: Row, force_build: bool) -> TerminalTask:
    instruction = _CANARY.sub("", row.required("instruction")).strip()
    if not instruction:
        row.refuse("instruction is empty, but for its canary")
    tests, environment = read_folder(row, "tests_tar"), read_folder(row, "environment_tar")
    if script := row.text("test_sh"):
        tests.files["test.sh"] = script.encode()
    if not tests.files.get("test.sh"):
        row.refuse("the task has no test.sh")
    tests.files["test.sh"] = as_unix_text(row, "test.sh", tests.files["test.sh"]).encode()
    dockerfile = as_unix_text(row, "Dockerfile", environment.files.get("Dockerfile", b""))
    return TerminalTask(
        name=name,
        category=row.word("category"),
        difficulty=row.word("difficulty"),
        instruction=instruction,
        with_canary=row.required("instruction").strip(),
        sandbox=_sandbox(row, environment, dockerfile, force_build),
        tests=tests.files,
        test_variables=_variables(row, "test_env"),
        agent_timeout=row.positive("agent_timeout_sec"),
        test_timeout=row.positive("test_timeout_sec") or DEFAULT_TEST_TIMEOUT,
        test_programs=tuple(tests.programs),
        image_has_tests=bool(re.search(r"(?m)^[^#\n]*[\s\">]/tests\b", dockerfile)),
    )


def _sandbox(row: Row, environment: Folder, dockerfile: str, force_build: bool) -> SandboxSpec:
    image, variables = row.word("docker_image"), _variables(row, "env")
    is_built = dockerfile and (force_build or not image)
    main = Service(dockerfile=dockerfile) if is_built else Service(image=image)
    is_composed = compose.FILE in environment.files
    stack = compose.read(row, environment, main, variables) if is_composed else Stack({MAIN: main})
    main, user, workdir = stack.services[MAIN], _user(row, dockerfile), row.word("workdir")
    if not (main.image or main.dockerfile):
        row.refuse("the task has neither a docker_image nor a Dockerfile")
    if workdir and (not workdir.startswith("/") or ".." in workdir.split("/")):
        row.refuse(f"workdir must be an absolute path without '..', not {workdir!r}")
    runs = re.search(r"(?im)^[ \t]*(ENTRYPOINT|HEALTHCHECK)\s", dockerfile)
    own = replace(main, environment={**main.environment, **variables}, cpus=None, memory_mb=None)
    memory, disk = main.memory_mb or row.positive("memory_mb"), row.positive("storage_mb")
    spec = SandboxSpec(
        workdir=workdir or _workdir(dockerfile),
        cpus=main.cpus or row.positive("cpus"),
        memory_mb=int(memory) if memory else None,
        disk_mb=int(disk) if disk else None,
        network=_allows_internet(row),
        setup=row.text("wait_for_health"),
        start_seconds=row.positive("build_timeout_sec"),
        stack=replace(
            stack,
            services={
                **stack.services,
                MAIN: replace(own, image=None, dockerfile=None, context="."),
            },
            open_folders=OPEN_FOLDERS,
            shell_user=user,
            inherits_workdir=not workdir,
            optional=not (is_composed or runs or user not in (None, "root")),
        ),
    )
    if not (dockerfile or is_composed):
        spec = _with_files(spec, environment)
    return _with_image(spec, main, environment, variables)


def _with_files(spec: SandboxSpec, environment: Folder) -> SandboxSpec:
    """Beside an image alone, `environment/` is copied to the working directory."""
    parents = {posixpath.dirname(name) for name in environment.modes}
    empty = sorted(environment.modes.keys() - environment.files.keys() - parents)
    steps = {"mkdir -p": empty, "chmod +x": environment.programs}
    lines = [f"{step} -- {shlex.join(names)} || exit" for step, names in steps.items() if names]
    setup = "\n".join([*lines, spec.setup or ""]).strip()
    return replace(spec, files=environment.files, setup=setup or None)


def _with_image(
    spec: SandboxSpec, main: Service, environment: Folder, variables: dict[str, str]
) -> SandboxSpec:
    if main.dockerfile:
        files, modes = below(main.context, environment.files), environment.modes
        spec = replace(spec, build_context=files, build_modes=below(main.context, modes))
    elif not variables:
        return replace(spec, image=main.image)
    # In the image, the variables also reach back ends that ignore the stack.
    quoted = {name: re.sub(r'["\\$]', r"\\\g<0>", value) for name, value in variables.items()}
    lines = [f'ENV {name}="{value}"' for name, value in quoted.items()]
    return replace(spec, dockerfile="\n".join([main.dockerfile or f"FROM {main.image}", *lines]))


def _user(row: Row, dockerfile: str) -> str | None:
    """The agent and the tests share a user. One that is not named is the image's."""
    agent, tests = row.word("agent_user"), row.word("test_user")
    of_image = (["root", *re.findall(r"(?im)^[ \t]*USER[ \t]+(\S+)", dockerfile)])[-1]
    users = {"root" if user == "0" else user for user in (agent or of_image, tests or of_image)}
    if len(users) > 1:
        row.refuse("different users for the agent and the verifier are not supported")
    return users.pop() if agent or tests else None


def _allows_internet(row: Row) -> bool:
    """Unless the task says not: most of them install their test runner when the tests start."""
    value = row.get("allow_internet")
    word = "true" if value is None else str(value).strip().lower()
    if word not in ("true", "false"):
        row.refuse(f"allow_internet must be true or false, not {value!r}")
    return word == "true"


def _workdir(dockerfile: str) -> str:
    """Where the Dockerfile's last stage leaves off, if it says so without variables."""
    folder = None
    for word, value in re.findall(r"(?im)^[ \t]*(FROM|WORKDIR)[ \t]+(.*\S)", dockerfile):
        moved = word.upper() == "WORKDIR"
        folder = posixpath.join(folder or "/", value.strip("\"'")) if moved else None
    return posixpath.normpath(folder) if folder and "$" not in folder else DEFAULT_WORKDIR


def _variables(row: Row, column: str) -> dict[str, str]:
    """`${NAME:-default}` is its default, as on a host that lacks the variable."""
    given = row.get(column) or {}
    if not isinstance(given, dict):
        row.refuse(f"{column} must map names to values")
    variables = {n: re.sub(r"^\$\{[^}:]+:-(.+)\}$", r"\1", str(v)) for n, v in given.items()}
    for name, value in variables.items():
        if not name.isidentifier() or re.fullmatch(r"\$\{[^}:]+(:-)?\}", value) or "\n" in value:
            row.refuse(
                f"the variable {name} must be one line of plain text: the host's variables "
                "are not passed in"
            )
    return variables
