"""Tells a peer that only pauses from one that is gone."""

import select
import socket
from typing import Any

# ASGI tells of a lost client only after all its bytes. `wprn serve` puts a test into the scope.
HAS_HUNG_UP = "wprn.has_hung_up"
# A silent peer that has lost its power or its network is noticed after a minute and a half.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}


def keep_alive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        if option := getattr(socket, name, None):
            connection.setsockopt(socket.IPPROTO_TCP, option, value)


def has_hung_up(connection: Any) -> bool:
    watcher = select.poll()
    watcher.register(connection.fileno(), getattr(select, "POLLRDHUP", select.POLLHUP))
    return bool(watcher.poll(0))
