"""`rollout doctor`: checks a machine or a cluster for one experiment, and writes no run folder."""

import asyncio
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import aiohttp

from actors.cluster.checks import check_cluster, check_nodes, check_plan
from actors.cluster.connect import cluster_address, connect
from actors.cluster.node_checks import Finding, Needs, check_disk, check_versions, versions
from actors.config import EngineConfig
from actors.memory.hardware import Machine
from actors.rpc.handle import ClusterError
from environments.atropos.hosted import is_agent_env
from environments.data.text_files import InputError
from environments.models.transport import proxy_for
from environments.tools.registry import TOOLS
from rollout.config.schema import Config, TrackingConfig
from rollout.errors import ConfigError, RunError
from rollout.jobs.base import Job
from rollout.preflight.disk import disk_findings
from rollout.preflight.prepare import Prepared
from rollout.reporting.progress import waiting_for
from rollout.storage.remote.store import Store, StoreError
from rollout.storage.run_folder import RunFolder
from sandboxes.temporary import temporary_folder

log = logging.getLogger(__name__)

SERVER_SECONDS = 20
REFUSALS = (ConfigError, InputError)


def examine(config: Config, job: type[Job]) -> None:
    """Runs every check, so that one pass names all failures, and raises RunError if any failed."""
    with temporary_folder("model") as temp, asyncio.Runner() as io:
        findings = [check_versions({})]
        folder = RunFolder.at(None, job.name)
        try:
            if "://" in (config.run.dir or ""):
                findings.append(_check_url(str(config.run.dir)))
            else:
                folder = RunFolder.at(config.run.dir, job.name)
                findings += _check_folder(folder, config)
        except REFUSALS as error:
            findings.append(Finding("FAIL", "run folder", str(error)))
        prepared, found = io.run(_check_experiment(config, job, folder, Path(temp)))
        findings += found + _check_wandb(config.tracking)
        if prepared and prepared.plan.engine.is_outside:
            findings.append(io.run(_check_server(prepared.plan.engine)))
        if prepared and prepared.plan.engine.kind.holds_weights:
            findings += disk_findings(prepared.plan, folder, config.eval.keep_best)
            findings += _check_model(prepared)
        _show(f"Driver (rollout {job.name})", findings)
        for title, found in _check_cluster(config, prepared, io).items():
            _show(title, found)
            findings += found
    _raise_if_failed(findings)
    log.info("Ready to run.")


def examine_plan(config: Config, job: type[Job], machines: Sequence[Machine]) -> None:
    """Works the run out for machines that are not here, and checks nothing of this one."""
    if not config.engine.kind.holds_weights:
        raise ConfigError(f"engine={config.engine.backend} uses none of the GPUs that --gpus names")
    with temporary_folder("model") as temp, asyncio.Runner() as io:
        folder = RunFolder.at(None, job.name)
        prepared, findings = io.run(_check_experiment(config, job, folder, Path(temp)))
        if prepared:
            findings = [finding for finding in findings if finding.status != "ok"]
            findings += check_plan(prepared.plan, machines)
            findings += disk_findings(prepared.plan, None, config.eval.keep_best)
    _show(f"Plan (rollout {job.name})", findings)
    _raise_if_failed(findings)
    log.info("The run fits." if config.cluster.check_memory else "The run would start.")


def _raise_if_failed(findings: Sequence[Finding]) -> None:
    failed = [finding.subject for finding in findings if finding.status == "FAIL"]
    if failed:
        raise RunError(f"these checks failed: {', '.join(dict.fromkeys(failed))}")


def _check_folder(folder: RunFolder, config: Config) -> list[Finding]:
    values = config.model_dump(mode="json")
    values["run"]["dir"] = folder.location
    folder.check_resumable(values)
    nearest = next(path for path in (folder.path, *folder.path.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ConfigError(f"cannot write in {nearest}. Choose another run.dir")
    state = f"resumes from step {folder.progress()[0]}" if folder.checkpoint else "can be written"
    where = folder.path if config.run.dir else folder.path.parent
    return [Finding("ok", "run folder", f"{where} {state}"), check_disk(str(nearest), "run.dir")]


def _check_url(url: str) -> Finding:
    """Lists the URL without opening it, which would take the lease of a run in progress."""
    try:
        store = Store(url)
        store.names()
    except StoreError as error:
        return Finding("FAIL", "run folder", f"{error}. Check run.dir, and the store's credentials")
    return Finding("ok", "run folder", f"{store.location} can be listed")


async def _check_experiment(
    config: Config, job: type[Job], folder: RunFolder, scratch: Path
) -> tuple[Prepared | None, list[Finding]]:
    """Runs the job's own preflight checks: model, template, parser, tools and keys."""
    with _warnings() as findings:
        try:
            job.check(config)
            prepared = await job.prepare(config, folder, scratch, checks_disk=False)
            job(config, folder, prepared)
        except REFUSALS as error:
            return None, [*findings, Finding("FAIL", "experiment", str(error))]
    plan = replace(
        prepared.plan,
        run_api=config.run_api if prepared.plan.trains and config.run_api.url else None,
    )
    parts = [f"env {', '.join(env.name for env in plan.envs)}", f"engine={plan.engine.backend}"]
    if prepared.model:
        parts += [f"a context of {plan.engine.context_length} tokens", f"parser {plan.parser}"]
    if plan.supervised:
        parts = [f"{plan.train.steps} steps", f"at most {plan.engine.context_length} tokens long"]
    return replace(prepared, plan=plan), [*findings, Finding("ok", "experiment", ", ".join(parts))]


def _check_model(prepared: Prepared) -> list[Finding]:
    if not (prepared.model and prepared.model.description):
        return []
    from actors.conformance.finding import check_model  # It brings torch.

    with waiting_for(lambda: "a tiny copy of the model to train"):
        return [check_model(prepared.model.description, prepared.plan.engine)]


def _check_wandb(config: TrackingConfig) -> list[Finding]:
    if config.project is None:
        return []
    if (config.mode or os.getenv("WANDB_MODE", "online")) != "online":
        return [Finding("ok", "wandb", "offline, so it needs no key")]
    import wandb

    if not wandb.login(prompt=False, verify=False):
        fix = "Set WANDB_API_KEY, run `wandb login`, or set tracking.mode=offline"
        return [Finding("FAIL", "wandb", f"there is no key. {fix}")]
    return [Finding("ok", "wandb", "has a key")]


async def _check_server(engine: EngineConfig) -> Finding:
    """Asks for the list of models, which costs nothing."""
    url = str(engine.base_url).rstrip("/")
    key = engine.api_key.get_secret_value().strip() if engine.api_key else ""
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(SERVER_SECONDS)) as session,
            session.get(
                f"{url}/models", headers=headers, proxy=proxy_for(url), allow_redirects=False
            ) as answer,
        ):
            status = answer.status
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        fix = "Start it, or correct engine.base_url"
        return Finding("FAIL", "server", f"{url} does not answer ({type(error).__name__}). {fix}")
    if status in (401, 403):
        fault = "refuses the key" if key else "wants a key"
        return Finding("FAIL", "server", f"{url} {fault}. Set engine.api_key, or its variable")
    if status >= 500:
        return Finding("FAIL", "server", f"{url} answers with status {status}. Read its log")
    return Finding("ok", "server", f"{url} answers")


def _check_cluster(
    config: Config, prepared: Prepared | None, io: asyncio.Runner
) -> dict[str, list[Finding]]:
    settings = prepared.plan if prepared else config
    cluster, engine = settings.cluster, settings.engine
    is_used = config.sandbox.backend != "none" and (not prepared or prepared.plan.expects_sandboxes)
    roles = {"sandbox": cluster.sandbox_resource} if is_used else {}
    if engine.kind.holds_weights:
        roles = {"engine": cluster.engine_resource, "trainer": cluster.trainer_resource} | roles
    needs = Needs(engine, config.sandbox, _shipped_tools(prepared), versions())
    title = f"Cluster ({cluster_address(cluster) or 'embedded'})"
    try:
        with connect(cluster):
            capacity = {title: io.run(check_cluster(prepared.plan))} if prepared else {}
            return capacity | io.run(check_nodes(roles, needs))
    except ClusterError as error:
        return {title: [Finding("FAIL", "Ray", str(error))]}


def _shipped_tools(prepared: Prepared | None) -> list[str]:
    """Returns the built-in tools that the run would offer, which the sandbox nodes must support."""
    envs = [source.env for source in prepared.feed.sources] if prepared else []
    offered = {
        name for env in filter(is_agent_env, envs) for name in env._resolve_tools_for_group()[1]
    }
    return sorted(name for name in offered if not TOOLS[name].toolset)


@contextmanager
def _warnings() -> Iterator[list[Finding]]:
    """Turns what a run would log as a warning into findings, and drops its other lines."""
    findings: list[Finding] = []

    def divert(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            findings.append(Finding("warn", "experiment", record.getMessage()))
        return False

    handlers = [h for name in ("rollout", "environments") for h in logging.getLogger(name).handlers]
    for handler in handlers:
        handler.addFilter(divert)
    try:
        yield findings
    finally:
        for handler in handlers:
            handler.removeFilter(divert)


def _show(title: str, findings: Sequence[Finding]) -> None:
    log.info(title)
    for finding in findings:
        level = logging.INFO if finding.status == "ok" else logging.WARNING
        log.log(level, f"  {finding.status:<4}  {finding.subject:<10}  {finding.text}")
