"""Released names, which now live in `environments.harbor`."""

from environments.harbor.files import MAX_FILES, MAX_FOLDER_MIB, Files
from environments.harbor.tasks import DEFAULT_TEST_TIMEOUT, DEFAULT_WORKDIR, TerminalTask, read_task

__all__ = [
    "DEFAULT_TEST_TIMEOUT",
    "DEFAULT_WORKDIR",
    "MAX_FILES",
    "MAX_FOLDER_MIB",
    "Files",
    "TerminalTask",
    "read_task",
]
