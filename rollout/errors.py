"""Failures that the command line reports as one message, without a traceback."""


class ConfigError(Exception):
    """The command cannot run as given. Raised before any actor starts."""


class RunError(Exception):
    """The run had to stop. Its folder holds every step that was committed."""


class Terminated(Exception):
    """SIGTERM stopped the run, which has a checkpoint of its last step."""
