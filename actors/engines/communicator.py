"""An NCCL communicator that can be left at any moment.

A blocking NCCL call, which is all that vLLM's wrapper makes, never returns once a peer is gone.
NCCL's way out is a nonblocking communicator: start an operation, poll it, and abort if need be.
The declarations here follow nccl.h.
"""

import ctypes
import functools
import os
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_void_p

import torch

UNIQUE_ID_BYTES = 128
_SUCCESS, _IN_PROGRESS = 0, 7
_UINT8 = 1
_CONFIG_MAGIC, _CONFIG_VERSION = 0xCAFEBEEF, 21400


class BroadcastError(RuntimeError):
    """NCCL reported an error, or the other end has gone or fallen silent."""


class _UniqueId(ctypes.Structure):
    _fields_ = (("internal", ctypes.c_byte * UNIQUE_ID_BYTES),)


class _Config(ctypes.Structure):
    """ncclConfig_t as of NCCL 2.14. Later versions give their further fields defaults."""

    _fields_ = (("size", c_size_t), ("magic", c_uint), ("version", c_uint), ("blocking", c_int))


_ARGUMENTS: dict[str, list[type]] = {
    "ncclGetUniqueId": [POINTER(_UniqueId)],
    "ncclCommInitRankConfig": [POINTER(c_void_p), c_int, _UniqueId, c_int, POINTER(_Config)],
    "ncclBroadcast": [c_void_p, c_void_p, c_size_t, c_int, c_int, c_void_p, c_void_p],
    "ncclCommGetAsyncError": [c_void_p, POINTER(c_int)],
    "ncclCommAbort": [c_void_p],
    "ncclGetErrorString": [c_int],
}


class Communicator:
    def __init__(self, unique_id: bytes, rank: int, size: int) -> None:
        """Starts to join, on the current GPU."""
        self._handle, self._stream = c_void_p(), torch.cuda.current_stream()
        config = _Config(ctypes.sizeof(_Config), _CONFIG_MAGIC, _CONFIG_VERSION, blocking=0)
        group = _UniqueId.from_buffer_copy(unique_id)
        _check(nccl().ncclCommInitRankConfig(byref(self._handle), size, group, rank, byref(config)))

    def start_broadcast(self, tensor: torch.Tensor) -> None:
        """From rank 0, in place. `tensor` is contiguous, and must last until it is done."""
        self._stream = torch.cuda.current_stream()
        data, stream = tensor.data_ptr(), self._stream.cuda_stream
        _check(nccl().ncclBroadcast(data, data, tensor.nbytes, _UINT8, 0, self._handle, stream))

    def is_done(self) -> bool:
        """NCCL is in progress until it has launched its kernel, and the stream until that ends."""
        state = c_int()
        _check(nccl().ncclCommGetAsyncError(self._handle, byref(state)))
        _check(state.value)
        return state.value == _SUCCESS and self._stream.query()

    def abort(self) -> None:
        """Ends any operation, and frees the communicator. It needs nothing of the peers."""
        nccl().ncclCommAbort(self._handle)


def new_unique_id() -> bytes:
    unique_id = _UniqueId()
    _check(nccl().ncclGetUniqueId(byref(unique_id)))
    return bytes(unique_id)


@functools.cache
def nccl() -> ctypes.CDLL:
    """The library that vLLM would take. torch has loaded it already, so its name is enough."""
    own = "librccl.so.1" if torch.version.hip else "libnccl.so.2"
    try:
        library = ctypes.CDLL(os.getenv("VLLM_NCCL_SO_PATH") or own)
    except OSError as error:
        fix = "Set VLLM_NCCL_SO_PATH to the library, or train.weight_transfer=objects"
        raise RuntimeError(f"NCCL does not load ({error}). {fix}") from None
    for name, arguments in _ARGUMENTS.items():
        getattr(library, name).argtypes = arguments
    library.ncclGetErrorString.restype = c_char_p
    return library


def _check(result: int) -> None:
    if result not in (_SUCCESS, _IN_PROGRESS):
        raise BroadcastError(f"NCCL failed: {nccl().ncclGetErrorString(result).decode()}")
