"""Stands in for libnccl and the CUDA stream, in a process without a GPU.

The functions have nccl.h's C signatures, and move bytes over Unix sockets. They behave as NCCL
does at its worst: an operation whose peer has gone reports nothing, and never ends.
"""

import ctypes
import functools
import socket
import threading
import uuid
from contextlib import suppress
from ctypes import CFUNCTYPE, POINTER, c_char, c_int, c_size_t, c_uint, c_void_p
from types import SimpleNamespace
from unittest import mock

import torch

from actors.engines import communicator

SUCCESS, INVALID_ARGUMENT, INVALID_USAGE, IN_PROGRESS = 0, 4, 5, 7
STREAM = 0x7F00_0000_0001
"""It does not fit a C int, which is what ctypes passes an undeclared argument as."""
groups = {}
"""This process's open communicators."""


class UniqueId(ctypes.Structure):
    _fields_ = (("internal", c_char * 128),)


class Config(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("magic", c_uint), ("version", c_uint), ("blocking", c_int))


class Group:
    def __init__(self, name, rank, size):
        self.rank, self.peers, self.thread = rank, [], threading.get_ident()
        self.joined, self.idle = threading.Event(), threading.Event()
        self.idle.set()
        self.run(self.joined, self.join, b"\0" + name, size)

    def run(self, done, work, *args):
        def run():
            with suppress(OSError):
                work(*args)
                done.set()

        done.clear()
        threading.Thread(target=run, daemon=True).start()

    def join(self, address, size):
        own = socket.socket(socket.AF_UNIX)
        if self.rank:
            while own.connect_ex(address):
                threading.Event().wait(0.005)
            own.sendall(bytes([self.rank]))
            self.peers = [own]
            return
        with own:
            own.bind(address)
            own.listen()
            self.peers = [own.accept()[0] for _ in range(1, size)]
        assert sorted(peer.recv(1)[0] for peer in self.peers) == list(range(1, size))

    def broadcast(self, data, size):
        if not self.rank:
            sent = ctypes.string_at(data, size)
            for peer in self.peers:
                peer.sendall(sent)
            for peer in self.peers:
                read(peer, 1)
        else:
            ctypes.memmove(data, read(self.peers[0], size), size)
            self.peers[0].sendall(b"!")


def read(peer, size):
    data = peer.recv(size, socket.MSG_WAITALL)
    if len(data) < size:
        raise ConnectionResetError
    return data


@CFUNCTYPE(c_int, POINTER(UniqueId))
def get_unique_id(unique_id):
    unique_id[0].internal = uuid.uuid4().hex.encode()
    return SUCCESS


@CFUNCTYPE(c_int, POINTER(c_void_p), c_int, UniqueId, c_int, POINTER(Config))
def init_rank(handle, size, unique_id, rank, config):
    config = config[0]
    if config.magic != 0xCAFEBEEF or config.version < 21400 or config.blocking or rank >= size:
        return INVALID_ARGUMENT
    group = Group(unique_id.internal, rank, size)
    handle[0], groups[id(group)] = id(group), group
    return IN_PROGRESS


@CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t, c_int, c_int, c_void_p, c_void_p)
def broadcast(source, target, count, dtype, root, handle, stream):
    group = groups[handle]
    if (source, dtype, root, stream) != (target, 1, 0, STREAM):
        return INVALID_ARGUMENT
    if not (group.joined.is_set() and stream_is_idle()):
        return INVALID_USAGE
    group.thread = threading.get_ident()
    group.run(group.idle, group.broadcast, source, count)
    return IN_PROGRESS


@CFUNCTYPE(c_int, c_void_p, POINTER(c_int))
def get_async_error(handle, state):
    state[0] = SUCCESS if groups[handle].joined.wait(0.001) else IN_PROGRESS
    return SUCCESS


@CFUNCTYPE(c_int, c_void_p)
def abort(handle):
    for peer in groups.pop(handle).peers:
        peer.shutdown(socket.SHUT_RDWR)
        peer.close()
    return SUCCESS


def stream_is_idle():
    """Each thread is a GPU. A kernel that hangs blocks its stream until it is aborted."""
    own = (group for group in list(groups.values()) if group.thread == threading.get_ident())
    return all(group.idle.wait(0.001) for group in own)


def synchronize():
    assert stream_is_idle(), "this would wait for ever"


@functools.cache
def install():
    library = SimpleNamespace(
        ncclGetUniqueId=get_unique_id,
        ncclCommInitRankConfig=init_rank,
        ncclBroadcast=broadcast,
        ncclCommGetAsyncError=get_async_error,
        ncclCommAbort=abort,
        ncclGetErrorString=lambda result: f"error {result}".encode(),
    )
    with mock.patch("ctypes.CDLL", return_value=library):
        communicator.nccl()
    stream = SimpleNamespace(cuda_stream=STREAM, query=stream_is_idle, synchronize=synchronize)
    torch.cuda.current_stream = lambda: stream
