"""A webhook and a mail server on loopback, which keep what they are sent."""

import email
import email.policy
import json
from contextlib import contextmanager

from aiosmtpd.controller import Controller

from tests.support.environment import free_port
from tests.support.servers import HttpHandler, Server


class Webhook(Server):
    def __init__(self):
        super().__init__(_WebhookHandler)
        self.url = f"json://127.0.0.1:{self.port}/s3cret-path"
        self.messages, self.status, self.hangs = [], 200, False

    @property
    def titles(self):
        return [each["title"] for each in self.messages]


class _WebhookHandler(HttpHandler):
    def do_POST(self):
        message = json.loads(b"".join(self.body()))
        if self.server.hangs:
            self.server.released.wait()
        elif self.server.status == 200:
            self.server.messages.append(message)
        self.answer(self.server.status)


class _Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


@contextmanager
def mail_server():
    """Yield an Apprise URL, and the list of mails that have arrived."""
    mails, port = _Mailbox(), free_port()
    controller = Controller(mails, "127.0.0.1", port, server_hostname="localhost", ready_timeout=30)
    controller.start()
    try:
        yield f"mailto://127.0.0.1:{port}?from=wprn@example.org&to=help@example.org", mails
    finally:
        controller.stop()
