"""Keeps the memory of freed tensors for the next pass, as torch itself does on a GPU."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """For the whole process. Faulting it in again can take half as long as a step's arithmetic."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, 2**25)  # The most that glibc allows.
        libc.mallopt(M_TRIM_THRESHOLD, -1)  # Never.
