"""Failures that the command line reports as one message, without a traceback."""

from environments.scheduling.errors import RunError

__all__ = ["ConfigError", "RunError", "Terminated"]


class ConfigError(Exception):
    """The command cannot run as given. Raised before any actor starts."""


class Terminated(Exception):
    """SIGTERM stopped the run, which has a checkpoint of its last step."""
