"""moto's S3 server, behind a proxy that counts requests and injects faults."""

import http.client
import re
import subprocess
import sys
import uuid
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import boto3

from tests.support.environment import AWS, free_port, is_listening, isolated_environment, wait_for
from tests.support.servers import HttpHandler, Server


@contextmanager
def moto_server():
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=isolated_environment(), **quiet) as process:
        try:
            wait_for(lambda: is_listening(port))
            yield port
        finally:
            process.kill()


class Bucket(Server):
    """`fault(kind, path)` may return an HTTP status, "drop", "hang" or "cut" (after 1 MiB)."""

    def __init__(self, moto_port, region=""):
        super().__init__(_Proxy)
        self.moto_port, self.name = moto_port, f"wprn-{uuid.uuid4().hex}"
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = {"WPRN_S3_BUCKET": self.name, "WPRN_S3_ENDPOINT_URL": self.url}
        self.fault = lambda kind, path: None
        self.writes, self.uploaded, self.hanging = [], 0, 0
        self.uploads_began = datetime.now(UTC)
        self.client = boto3.client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{moto_port}",
            aws_access_key_id=AWS["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=AWS["AWS_SECRET_ACCESS_KEY"],
            region_name=AWS["AWS_DEFAULT_REGION"],
        )
        place = {"CreateBucketConfiguration": {"LocationConstraint": region}} if region else {}
        self.client.create_bucket(Bucket=self.name, **place)

    def stored(self):
        listing = self.client.list_objects_v2(Bucket=self.name)
        return [each["Key"] for each in listing.get("Contents", [])]

    def unfinished(self):
        return self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", [])


class _Proxy(HttpHandler):
    def relay(self):
        bucket, body = self.server, b"".join(self.body())
        kind = "COPY" if "x-amz-copy-source" in self.headers else self.command
        fault = bucket.fault(kind, self.path)
        if fault == "hang":
            bucket.hanging += 1
            bucket.released.wait()
        if isinstance(fault, int):
            return self.answer(
                fault, b"" if kind == "HEAD" else b"<Error><Code>SlowDown</Code></Error>"
            )
        if fault and fault != "cut":
            self.close_connection = True
            return None
        if kind not in ("GET", "HEAD"):
            bucket.writes.append((kind, self.path))
            bucket.uploaded += len(body)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        with closing(http.client.HTTPConnection("127.0.0.1", bucket.moto_port)) as moto:
            moto.request(self.command, self.path, body, headers)
            response = moto.getresponse()
            kept = {k.title(): v for k, v in response.getheaders() if k.lower() != "connection"}
            content = response.read()
        if kind == "GET" and "?uploads" in self.path:
            # moto dates every upload to 2010, so one that is under way would look abandoned.
            began = f"{bucket.uploads_began:%Y-%m-%dT%H:%M:%S}".encode()
            content = re.sub(rb"(?<=<Initiated>).{19}", began, content)
        if fault == "cut":
            content, self.close_connection = content[: 1024**2], True
        return self.answer(response.status, content, kept)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay
