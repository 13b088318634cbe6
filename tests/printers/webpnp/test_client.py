"""What `wprn fetch_webpnp` says about servers that misbehave."""

import socket
import ssl
import threading

import pytest
import trustme

from printers.protocol.errors import FormatError
from printers.protocol.windows.client_info import Client
from printers.webpnp import client


@pytest.fixture
def answering():
    """Starts a server that gives one answer, and returns its URL."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def answer(data, tls):
            plain = listener.accept()[0]
            with tls.wrap_socket(plain, server_side=True) if tls else plain as connection:
                connection.recv(65536)
                connection.sendall(data)

        def answering(data, tls=None):
            threading.Thread(target=answer, args=[data, tls], daemon=True).start()
            scheme = "https" if tls else "http"
            return f"{scheme}://127.0.0.1:{listener.getsockname()[1]}/a?signature=secret"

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


def test_the_systems_own_certificate_authorities_are_trusted(answering, tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "system.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "system.pem"))
    url = answering(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nMSCF", tls)
    client.download(url, tmp_path / "out", None)
    assert (tmp_path / "out").read_bytes() == b"MSCF"
