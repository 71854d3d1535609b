"""The part of the Compose format that tasks may use. Any other key is refused.

So a task cannot ask for privileges, capabilities, devices, or a namespace of the host.
"""

import re
import shlex
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, NonNegativeInt, model_validator

_SECONDS = {"h": 3600, "m": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
_MIB = {"": 2**-20, "k": 2**-10, "m": 1, "g": 2**10}
_NUMBER = r"\d+(?:\.\d+)?"


def _seconds(text: Any) -> float:
    if not re.fullmatch(rf"({_NUMBER}(h|ms|m|s|us))+", str(text)):
        raise ValueError("must be a duration such as 1m30s")
    return sum(float(n) * _SECONDS[unit] for n, unit in re.findall(rf"({_NUMBER})([a-z]+)", text))


def _mib(text: Any) -> int | None:
    if size := re.fullmatch(rf"({_NUMBER}) ?([kmg]?)i?b?", str(text).lower()):
        return max(int(float(size[1]) * _MIB[size[2]]), 1)
    if text:
        raise ValueError("must be a size such as 512m")
    return None


def _by_name(value: Any) -> Any:
    """A list of names, and a name with nothing after it, stand for default settings."""
    named = dict.fromkeys(map(str, value)) if isinstance(value, list) else value or {}
    return {name: own or {} for name, own in named.items()} if isinstance(named, dict) else named


def _variables(value: Any) -> Any:
    if isinstance(value, list):
        value = {
            n: v if equals else None for n, equals, v in (str(e).partition("=") for e in value)
        }
    if isinstance(value, dict) and (bare := [n for n, v in value.items() if v is None]):
        raise ValueError(f"{bare[0]} needs a value: the host's variables are not passed in")
    return value or {}


def _hosts(value: Any) -> Any:
    pairs = [f"{name}:{to}" for name, to in value.items()] if isinstance(value, dict) else value
    if "host-gateway" in str(pairs):
        raise ValueError("host-gateway, which leads to the host, is not supported")
    return [str(pair).replace("=", ":") for pair in pairs] if isinstance(pairs, list) else pairs


def _ports(value: Any) -> list[int]:
    """The container's own single TCP ports. None is published on the host."""
    entries = value if isinstance(value, list) else [value]
    inner = (e.get("target") if isinstance(e, dict) else str(e).split(":")[-1] for e in entries)
    return [int(port[1]) for text in inner if (port := re.fullmatch(r"(\d+)(/tcp)?", str(text)))]


def _from_text(convert: Any) -> BeforeValidator:
    return BeforeValidator(lambda value: convert(value) if isinstance(value, str) else value)


def _short_mount(text: str) -> dict[str, Any]:
    source, target, *modes = text.split(":") if ":" in text else (None, text)
    if unknown := {*",".join(modes).split(",")} - {"", "ro", "rw", "z", "Z", "cached", "delegated"}:
        raise ValueError(f"the mode {min(unknown)} is not supported")
    kind = "bind" if source and source.startswith((".", "/", "~")) else "volume"
    return {"type": kind, "source": source, "target": target, "read_only": "ro" in ",".join(modes)}


Seconds = Annotated[float, BeforeValidator(_seconds)]
Mib = Annotated[int | None, BeforeValidator(_mib)]
Cpus = Annotated[Annotated[float, Field(gt=0)] | None, BeforeValidator(lambda text: text or None)]
Words = Annotated[list[str] | None, _from_text(shlex.split)]
Several = Annotated[list[str], _from_text(lambda text: [text])]
Name = Annotated[str, Field(pattern=r"^[a-zA-Z0-9][a-zA-Z0-9_.-]*$")]
Ports = Annotated[list[int], BeforeValidator(_ports)]
Named = BeforeValidator(_by_name)


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_extensions(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {key: value for key, value in values.items() if not str(key).startswith("x-")}


class Build(Part):
    context: str = "."
    dockerfile: str = "Dockerfile"


class Health(Part):
    test: Annotated[
        list[str], _from_text(lambda text: ["CMD-SHELL", text]), Field(min_length=1)
    ] = ["NONE"]
    interval: Seconds = 30
    timeout: Seconds = 30
    start_period: Seconds = 0
    start_interval: Seconds = 5
    retries: NonNegativeInt = 3
    disable: bool = False


class Dependency(Part):
    condition: Literal["service_started", "service_healthy", "service_completed_successfully"] = (
        "service_started"
    )


class Volume(Part):
    type: Literal["bind", "volume"] = "volume"
    source: str | None = None
    target: str
    read_only: bool = False


class Membership(Part):
    aliases: list[str] = []


class Limits(Part):
    cpus: Cpus = None
    memory: Mib = None


class Resources(Part):
    limits: Limits = Limits()


class Deploy(Part):
    resources: Resources = Resources()


class ServiceEntry(Part):
    image: str | None = None
    build: Annotated[Build | None, _from_text(lambda text: {"context": text})] = None
    entrypoint: Words = None
    command: Words = None
    environment: Annotated[dict[str, str], BeforeValidator(_variables)] = {}
    user: str | None = None
    working_dir: str | None = None
    hostname: str | None = None
    container_name: str | None = None
    links: list[str] = []
    depends_on: Annotated[dict[str, Dependency], Named] = {}
    healthcheck: Health = Health()
    networks: Annotated[dict[Name, Membership], Named] = {}
    network_mode: Literal["none"] | None = None
    dns: Several = []
    extra_hosts: Annotated[list[str], BeforeValidator(_hosts)] = []
    volumes: list[Annotated[Volume, _from_text(_short_mount)]] = []
    tmpfs: Several = []
    shm_size: Mib = None
    cpus: Cpus = None
    mem_limit: Mib = None
    deploy: Deploy = Deploy()
    restart: str = "no"
    tty: bool = False
    stdin_open: bool = False
    platform: Literal["linux/amd64", "linux/x86_64"] | None = None
    privileged: Literal["false"] = "false"
    ports: Ports = []
    expose: Ports = []
    # These make no difference inside the sandbox.
    labels: Any = None
    logging: Any = None
    pull_policy: Any = None
    stop_grace_period: Any = None
    stop_signal: Any = None


class NetworkEntry(Part):
    driver: Literal["bridge"] = "bridge"
    internal: bool = False


class VolumeEntry(Part):
    driver: Literal["local"] = "local"


class ComposeFile(Part):
    services: Annotated[dict[Name, ServiceEntry], Named, Field(max_length=16)]
    networks: Annotated[dict[Name, NetworkEntry], Named] = {}
    volumes: Annotated[dict[Name, VolumeEntry], Named] = {}
    version: Any = None
    name: Any = None
