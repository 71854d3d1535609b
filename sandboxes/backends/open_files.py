"""Every channel holds a file descriptor or two, and the usual limit of 1,024 is soon met."""

import resource
from contextlib import suppress


def raise_open_file_limit() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
