"""The messages that send one job to a line printer daemon: RFC 1179."""

from typing import NamedTuple

from printers.protocol.ipp import clipped

ACCEPTED = END_OF_FILE = b"\0"
_HOST = "wprn"


class Messages(NamedTuple):
    """The messages that precede a job's data, in order. The daemon answers each with one byte."""

    receive_job: bytes
    announce_control: bytes
    control: bytes
    announce_data: bytes


def messages(queue: str, number: int, size: int, user: str, title: str) -> Messages:
    suffix = f"A{number % 1000:03}{_HOST}"
    # Keep the user and the title to one line each, or they could add commands of their own.
    user = clipped(user, 31)
    title = clipped(title, 99) or "Untitled"
    # The command "l" prints the bytes as they are.
    control = f"H{_HOST}\nP{user}\nJ{title}\nldf{suffix}\nUdf{suffix}\nN{title}\n".encode()
    return Messages(
        f"\2{queue}\n".encode(),
        f"\2{len(control)} cf{suffix}\n".encode(),
        control + END_OF_FILE,
        f"\3{size} df{suffix}\n".encode(),
    )
