"""The faults of a sandbox's infrastructure."""


class SandboxError(Exception):
    """The sandbox could not be started or reached."""


class BadState(SandboxError):
    """A saved state is unreadable, or does not fit the sandbox that was asked for."""
