"""Released names, which now live in `environments.harbor`."""

from environments.harbor.folders import name_row, task_folders, task_row

__all__ = ["name_row", "task_folders", "task_row"]
