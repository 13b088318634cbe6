"""The messages that send one job to a line printer daemon: RFC 1179."""

from typing import NamedTuple

from printers.protocol.ipp import clipped

ACCEPTED = END_OF_FILE = b"\0"
_HOST = "wprn"


class Messages(NamedTuple):
    """The daemon answers each with one byte. The data follows the last."""

    receive_job: bytes
    announce_control: bytes
    control: bytes
    announce_data: bytes


def messages(queue: str, number: int, size: int, user: str, title: str) -> Messages:
    suffix = f"A{number % 1000:03}{_HOST}"
    # Each is one line, or a title could add commands of its own. "l" prints the bytes as they are.
    user, title = clipped(user, 31), clipped(title, 99) or "Untitled"
    control = f"H{_HOST}\nP{user}\nJ{title}\nldf{suffix}\nUdf{suffix}\nN{title}\n".encode()
    return Messages(
        f"\2{queue}\n".encode(),
        f"\2{len(control)} cf{suffix}\n".encode(),
        control + END_OF_FILE,
        f"\3{size} df{suffix}\n".encode(),
    )
