"""Runs yc-bench's own command line for one request after another, as JSON lines.

It runs on the Python of yc-bench's virtual environment, and ends with its standard input. Staying
alive spares each command the package's imports.
"""

import functools
import json
import os
import random
import signal
import sys
import uuid
from importlib import resources
from typing import Any

# The package breaks ties between events by id, so random ids would make equal play score unequally.
_ids = random.Random()
uuid.uuid4 = lambda: uuid.UUID(int=_ids.getrandbits(128), version=4)

import sqlalchemy  # noqa: E402
import yc_bench  # noqa: E402
from typer.testing import CliRunner  # noqa: E402
from yc_bench import cli  # noqa: E402
from yc_bench.agent.prompt import SYSTEM_PROMPT  # noqa: E402
from yc_bench.config import get_world_config, load_config  # noqa: E402
from yc_bench.db.models.company import Domain  # noqa: E402
from yc_bench.db.session import init_db  # noqa: E402


@functools.lru_cache(256)
def _engine(url: str) -> Any:
    """One for each database, since an engine caches its compiled statements."""
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    sqlalchemy.event.listen(engine, "connect", lambda db, _: db.execute("PRAGMA synchronous=OFF"))
    init_db(engine)  # `sim init` expects the tables to exist.
    return engine


def adapt_package() -> None:
    cli.build_engine = lambda: _engine(os.environ["DATABASE_URL"])
    # `task cancel` uses an operator that only PostgreSQL's JSON has.
    sqlalchemy.JSON.Comparator.astext = property(lambda value: value.as_string())
    # `sim init` leaves out the preset's world, which the package's own runner passes.
    request = cli.sim_commands.SeedWorldRequest
    cli.sim_commands.SeedWorldRequest = lambda **of: request(**{"cfg": get_world_config(), **of})


def describe() -> dict[str, Any]:
    files = resources.files("yc_bench.config.presets").iterdir()
    presets = sorted(file.name[:-5] for file in files if file.name.endswith(".toml"))
    return {
        "version": yc_bench.__version__,
        "system_prompt": SYSTEM_PROMPT,
        "domains": [domain.value for domain in Domain],
        "horizons": {preset: load_config(preset).sim.horizon_years for preset in presets},
    }


def run(arguments: list[str], database: str, preset: str, id_seed: str) -> dict[str, Any]:
    os.environ.update(DATABASE_URL=f"sqlite:///{database}", YC_BENCH_EXPERIMENT=preset)
    _ids.seed(id_seed)
    result = CliRunner().invoke(cli.app, arguments)
    crash = result.exception if isinstance(result.exception, Exception) else None
    return {
        "output": f"{type(crash).__name__}: {crash}" if crash else result.output,
        "exit_code": result.exit_code,
        # A full disk, say, which is no fault of the command's.
        "broken": isinstance(crash, sqlalchemy.exc.OperationalError),
    }


if __name__ == "__main__":
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    adapt_package()
    for line in sys.stdin:
        request = json.loads(line)
        print(json.dumps(run(**request) if request else describe()), flush=True)
