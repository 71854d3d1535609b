"""What the first release left: the record of its surface, and a run folder of each job.

The archive also has the runs' tasks and overrides. Its training run was killed after step 3,
before that step's checkpoint.
"""

import json
import tarfile
from pathlib import Path

FOLDER = Path(__file__).parent


def recorded(section):
    lines = map(json.loads, (FOLDER / "surface.jsonl").read_text().splitlines())
    return {key: value for own, key, value in lines if own == section}


def unpack_runs(folder):
    """Returns their overrides, which hold in that folder."""
    with tarfile.open(FOLDER / "runs.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return (folder / "overrides.txt").read_text().split()
