"""What the first release left: the record of its surface, and a run folder of each job.

runs.tar.xz also has the runs' tasks and overrides. Its training run was killed after step 3,
before that step's checkpoint. unfinished.tar.xz has a `process` run that was killed with a snapshot
of turn 6 of 12, and in data/ the output of a script that lost one of its three items.
"""

import json
import tarfile
from pathlib import Path

FOLDER = Path(__file__).parent


def recorded(section):
    lines = map(json.loads, (FOLDER / "surface.jsonl").read_text().splitlines())
    return {key: value for own, key, value in lines if own == section}


def unpack_runs(folder, name="runs"):
    """Returns their overrides, which hold in that folder."""
    with tarfile.open(FOLDER / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return (folder / "overrides.txt").read_text().splitlines()
