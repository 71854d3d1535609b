"""The singularity back end on Apptainer itself, where that is on PATH."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.sandboxes.contract import Confinement, Contract
from tests.sandboxes.servers import IMAGE_ARCHIVE

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("apptainer"), reason="needs Apptainer"),
]


@pytest.fixture(scope="module")
def folder():
    """Not pytest's, whose name a test looks for: Apptainer shows a container its image's path."""
    with tempfile.TemporaryDirectory(prefix="apptainer-") as name:
        yield Path(name)


@pytest.fixture(scope="module")
def image(folder):
    (root := folder / "root").mkdir()
    subprocess.run(["tar", "-xf", IMAGE_ARCHIVE, "-C", root, "--exclude=./dev/*"], check=True)
    subprocess.run(["apptainer", "--quiet", "build", folder / "test.sif", root], check=True)
    return folder / "test.sif"


@pytest.fixture
def settings(image, folder):
    return {"backend": "singularity", "image": str(image), "singularity": {"folder": str(folder)}}


class TestApptainer(Contract, Confinement):
    async def test_filling_the_process_table_costs_one_command(self, pool):
        if "processes is not enforced" in pool.notices:
            pytest.skip("this host lends Apptainer no cgroup")
        await super().test_filling_the_process_table_costs_one_command(pool)

    @pytest.mark.xfail(reason="to its FUSE overlay, a name that is too long does not exist")
    async def test_errors_are_those_of_a_local_file(self, sandbox):
        await super().test_errors_are_those_of_a_local_file(sandbox)
