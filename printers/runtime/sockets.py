"""Detects a TCP peer that is gone, as opposed to one that is only slow."""

import select
import socket
from typing import Any

# ASGI reports a lost client only after all of its bytes have been read. So `wprn serve` puts a
# function into the scope under this key, which tells at once whether the client has hung up.
HAS_HUNG_UP = "wprn.has_hung_up"
# A silent peer that has lost its power or its network is noticed after a minute and a half.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}


def keep_alive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        if option := getattr(socket, name, None):
            connection.setsockopt(socket.IPPROTO_TCP, option, value)


def has_hung_up(connection: Any) -> bool:
    """Return whether the peer has closed the connection, even if some of its bytes are unread."""
    watcher = select.poll()
    watcher.register(connection.fileno(), getattr(select, "POLLRDHUP", select.POLLHUP))
    return bool(watcher.poll(0))
