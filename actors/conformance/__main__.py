"""Checks model families, and prints a row of the manual's table for each.

python -m actors.conformance                    Every family.
python -m actors.conformance Mixtral ./folder   A family, a model's folder or a hub name.
"""

import argparse
import json
import logging
import sys
from dataclasses import asdict
from pathlib import Path

import transformers

from actors.config import EngineConfig
from actors.conformance.check import MODES, Report, check
from actors.conformance.families import FAMILIES, describe
from sandboxes.temporary import temporary_folder
from train.pretrained.description import ModelDescription

HEADER = """\
| Family | Published as | Engine | Dtype | Full | Its export | LoRA | Its export | Layout |
|---|---|---|---|---|---|---|---|---|"""


def main() -> None:
    parser = argparse.ArgumentParser("python -m actors.conformance", description=__doc__)
    parser.add_argument("models", nargs="*", default=list(FAMILIES), metavar="MODEL")
    parser.add_argument("--engine", default="{}", help="the engine's settings, as JSON")
    parser.add_argument("--from-disk", action="store_true", help="vLLM loads every export too")
    parser.add_argument("--json", action="store_true", help="prints one object for each model")
    options = parser.parse_args()
    transformers.logging.set_verbosity(logging.ERROR)
    transformers.logging.disable_progress_bar()
    engine = EngineConfig(**{"gpus": 0} | json.loads(options.engine))
    if not options.json:
        print(HEADER)
    failed = False
    for name in options.models:
        report = _check(name, engine, options.from_disk)
        print(json.dumps({"model": name} | asdict(report)) if options.json else _row(name, report))
        sys.stdout.flush()
        failed |= bool(report.fault)
    sys.exit(failed)


def _check(name: str, engine: EngineConfig, from_disk: bool) -> Report:
    try:
        description = describe(name) if name in FAMILIES else ModelDescription.read(name)
        description.check_loadable()
    except (OSError, ValueError) as error:
        return Report("", "", "", fault=str(error).partition("\n")[0])
    if missing := engine.missing_kernel(description.text_settings):
        engine = engine.model_copy(update={"backend": "transformers"})
    engine = engine.model_copy(update={"dtype": engine.dtype_for(description.text_settings)})
    with temporary_folder("conformance") as folder:
        report = check(description, engine, Path(folder), from_disk)
    report.engine += f", since {missing}" if missing else ""
    return report


def _row(name: str, report: Report) -> str:
    gaps = [found.get(mode) for mode in MODES for found in (report.gaps, report.disk_gaps)]
    figures = [f"{gap:.0e}".replace("e-0", "e-") if gap is not None else "" for gap in gaps]
    ending = f"**Failed**: {report.fault}" if report.fault else report.layout
    cells = [name, report.form, report.engine, report.dtype, *figures, ending]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
