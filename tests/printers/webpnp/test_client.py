"""What `wprn fetch_webpnp` says about servers that misbehave."""

import socket
import threading

import pytest

from printers.protocol.errors import FormatError
from printers.protocol.windows.client_info import Client
from printers.webpnp import client


@pytest.fixture
def answering():
    """Starts a server that gives one answer, and returns its URL."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def answer(data):
            with listener.accept()[0] as connection:
                connection.recv(65536)
                connection.sendall(data)

        def answering(data):
            threading.Thread(target=answer, args=[data], daemon=True).start()
            return f"http://127.0.0.1:{listener.getsockname()[1]}/a?signature=secret"

        yield answering


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nMSCF", "broke off early"),
        (b"HTTP/1.1 403 No\r\n\r\n", "failed with HTTP 403"),
        (b"HTTP/1.1 302 Found\r\nLocation: ftp://127.0.0.1/a\r\n\r\n", "not an http or https URL"),
        (b"", "Cannot fetch .*/a: Remote end closed connection"),
    ],
)
def test_a_failed_download_names_its_cause(answering, tmp_path, answer, message):
    with pytest.raises(FormatError, match=message) as caught:
        client.download(answering(answer), tmp_path / "out", None)
    assert "secret" not in str(caught.value)


def test_only_a_302_selects_a_driver(answering):
    url = answering(b"HTTP/1.1 301 Moved\r\nLocation: /b\r\n\r\n")
    with pytest.raises(FormatError, match="HTTP 301, not a redirect to the driver"):
        client.select(url, Client.from_text("10.0/amd64"), None)
