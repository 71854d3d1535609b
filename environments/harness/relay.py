"""The same relay as relay.pl, for a sandbox that has Python 3 but no Perl."""

import os
import select
import socket
import struct
import sys
from contextlib import suppress


def main() -> None:
    listener = socket.socket()
    listener.bind(("127.0.0.1", 0))
    listener.listen(128)
    print(listener.getsockname()[1], flush=True)
    sockets: dict[int, socket.socket] = {}
    count, pending = 0, b""
    while True:
        ready = select.select([sys.stdin, listener, *sockets.values()], [], [])[0]
        for number in [number for number, each in sockets.items() if each in ready]:
            data = b""
            with suppress(OSError):
                data = sockets[number].recv(65536)
            if not data:
                sockets.pop(number).close()
            sys.stdout.buffer.write(struct.pack(">II", number, len(data)) + data)
            sys.stdout.buffer.flush()
        if listener in ready:
            count += 1
            sockets[count] = listener.accept()[0]
        if sys.stdin in ready:
            data = os.read(0, 65536)
            if not data:
                return
            pending += data
        while len(pending) >= 8:
            number, size = struct.unpack_from(">II", pending)
            if len(pending) < 8 + size:
                break
            data, pending = pending[8 : 8 + size], pending[8 + size :]
            with suppress(OSError, KeyError):
                sockets[number].sendall(data) if size else sockets.pop(number).close()


if __name__ == "__main__":
    main()
