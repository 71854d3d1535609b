"""The error with which the scheduler stops a run."""


class RunError(Exception):
    """The run had to stop. Its folder holds every step that was committed."""
