"""Reads a task's docker-compose.yaml, which adds to the `main` service that Harbor defines."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import yaml
from pydantic import ValidationError

from environments.data.rows import Row
from environments.data.yaml_files import parse_yaml
from environments.harbor.compose_format import Build, ComposeFile, Health, ServiceEntry, Volume
from environments.harbor.files import Folder, as_unix_text
from sandboxes.stack import MAIN, HealthCheck, Mount, Service, Stack

FILE = "docker-compose.yaml"
_MAIN_IMAGE = "harbor-main"
_WAITS = (["sh", "-c", "sleep infinity"], ["sleep", "infinity"], ["tail", "-f", "/dev/null"])
_LOGS = {"VERIFIER_LOGS": "verifier", "AGENT_LOGS": "agent", "ARTIFACTS": "artifacts"}
_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{(\w+)(?:(:?-)([^{}]*))?\}|\{.*)")


class _TextLoader(yaml.SafeLoader):
    """Leaves values as text. PyYAML would take `no` for False and `22:22` for a number."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [rule for rule in rules if rule[0].endswith((":null", ":merge"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def read(row: Row, folder: Folder, main: Service, variables: Mapping[str, str]) -> Stack:
    """`main` has the image that the task would have without the file."""
    text = as_unix_text(row, FILE, folder.files[FILE])
    values = parse_yaml(text, f"{row.where}: {FILE}", _TextLoader)
    try:
        if not isinstance(values, dict):
            raise ValueError("it must hold `services:`")
        if ".env" in folder.files and "$" in text:
            raise ValueError("variables from a .env file are not supported")
        known = {**variables, **_harbors_variables(row)}
        return _stack(row, ComposeFile.model_validate(_filled(values, known)), folder, main)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] in ("extra_forbidden", "literal_error"):
            row.refuse(f"{FILE}: {key}: {fault['input']!s:.60} is not supported")
        row.refuse(f"{FILE}: {key}: {fault['msg'].removeprefix('Value error, ')}")
    except ValueError as error:
        row.refuse(f"{FILE}: {str(error).removeprefix(f'{row.where}: ')}")


def _harbors_variables(row: Row) -> dict[str, str]:
    memory = row.positive("memory_mb")
    variables = {
        "CONTEXT_DIR": ".",
        "MAIN_IMAGE_NAME": _MAIN_IMAGE,
        "PREBUILT_IMAGE_NAME": row.word("docker_image") or "",
        "CPUS": row.word("cpus") or "",
        "MEMORY": f"{memory:.0f}M" if memory else "",
        "TEST_DIR": "/tests",
    }
    for name, folder in _LOGS.items():  # Harbor's are folders of the host. These are volumes.
        variables |= {f"HOST_{name}_PATH": f"logs-{folder}", f"ENV_{name}_PATH": f"/logs/{folder}"}
    return variables


def _filled(value: Any, variables: Mapping[str, str]) -> Any:
    def fill(match: re.Match[str]) -> str:
        name, (operator, default) = match[1] or match[2], match.group(3, 4)
        if match[0] == "$$":
            return "$"
        if name in variables and (variables[name] or operator != ":-"):
            return variables[name]
        if not operator:
            raise ValueError(f"{match[0]:.60} has no value: the host's variables are not passed in")
        return default

    if isinstance(value, dict):
        return {key: _filled(own, variables) for key, own in value.items()}
    if isinstance(value, list):
        return [_filled(own, variables) for own in value]
    return _VARIABLE.sub(fill, value) if isinstance(value, str) else value


def _stack(row: Row, file: ComposeFile, folder: Folder, main: Service) -> Stack:
    entries = {MAIN: ServiceEntry()} | file.services
    built = {n: _built(row, entry.build, folder) for n, entry in entries.items() if entry.build}
    if MAIN not in built and (main.dockerfile or entries[MAIN].image in (None, _MAIN_IMAGE)):
        built[MAIN] = main
    tagged = {entries[name].image: source for name, source in built.items() if entries[name].image}
    links = [link.partition(":") for entry in entries.values() for link in entry.links]
    services = {}
    for name, entry in entries.items():
        source = built.get(MAIN if entry.image == _MAIN_IMAGE and not entry.build else name)
        if not (source or entry.image):
            raise ValueError(f"{name} has neither an image nor a build")
        aliases = [entry.container_name, *(alias for to, _, alias in links if to == name)]
        source = source or tagged.get(entry.image) or Service(image=entry.image)
        services[name] = _service(source, entry, list(filter(None, aliases)))
    services[MAIN] = _as_main(services)
    mounted = {mount.path for s in services.values() for mount in s.mounts if mount.path}
    needs_files = mounted or built.keys() - {MAIN} or len(services) > 1
    return Stack(
        services,
        folder.files if needs_files else {},
        # Like Docker, make a folder for a source that is missing.
        dict.fromkeys(mounted - {"."}, 0o755) | folder.modes if needs_files else {},
        closed_networks=[name for name, network in file.networks.items() if network.internal],
    )


def _as_main(services: Mapping[str, Service]) -> Service:
    """It has the log folders anyway, and needs volumes for them only to share them."""
    main = services[MAIN]
    logs = {f"logs-{folder}": f"/logs/{folder}" for folder in _LOGS.values()}
    shared = {m.volume for name, s in services.items() if name != MAIN for m in s.mounts}
    mounts = [m for m in main.mounts if logs.get(m.volume or "") != m.target]
    mounts += [Mount(target, volume) for volume, target in logs.items() if volume in shared]
    return replace(
        main,
        ports=(),
        mounts=tuple(mounts),
        command=None if main.command in _WAITS else main.command,
    )


def _built(row: Row, build: Build, folder: Folder) -> Service:
    path = _inside(posixpath.join(build.context, build.dockerfile))
    if path not in folder.files:
        raise ValueError(f"environment/ has no {path}")
    text = as_unix_text(row, path, folder.files[path])
    return Service(dockerfile=text, context=_inside(build.context))


def _service(source: Service, entry: ServiceEntry, aliases: list[str]) -> Service:
    limits = entry.deploy.resources.limits
    joined = {name: own.aliases for name, own in entry.networks.items()} or {"default": []}
    after = {link.partition(":")[0]: "started" for link in entry.links}
    after |= {name: d.condition.removeprefix("service_") for name, d in entry.depends_on.items()}
    return replace(
        source,
        entrypoint=entry.entrypoint,
        command=entry.command,
        environment=entry.environment,
        user=entry.user,
        workdir=entry.working_dir,
        hostname=entry.hostname,
        networks={} if entry.network_mode else {n: (*a, *aliases) for n, a in joined.items()},
        dns=tuple(entry.dns),
        extra_hosts=tuple(entry.extra_hosts),
        mounts=tuple(map(_mount, entry.volumes)),
        tmpfs=tuple(entry.tmpfs),
        shm_mb=entry.shm_size,
        cpus=entry.cpus or limits.cpus,
        memory_mb=entry.mem_limit or limits.memory,
        terminal=entry.tty or entry.stdin_open,
        restarts=entry.restart != "no",
        health=_health(entry.healthcheck),
        ports=(*entry.ports, *entry.expose),
        after=after,
    )


def _health(check: Health) -> HealthCheck | None:
    if not (check.disable or "test" in check.model_fields_set):
        return None
    kind, *words = ["NONE"] if check.disable else check.test
    patience = check.start_period + (check.retries or 3) * check.interval
    return HealthCheck.of(kind, words, check.timeout or 30, patience)


def _mount(volume: Volume) -> Mount:
    if volume.type == "bind" and not str(volume.source).startswith("logs-"):
        return Mount(volume.target, path=_inside(volume.source or ""), read_only=volume.read_only)
    return Mount(volume.target, volume.source, read_only=volume.read_only)


def _inside(path: str) -> str:
    normal = posixpath.normpath(path)
    if normal.startswith(("/", "~")) or normal.split("/")[0] == "..":
        raise ValueError(f"{path} is a path of the host, outside environment/, so is not supported")
    return normal
