"""Clients that download drivers from a real server, and check what they get."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.support import packages


def check_download(http, url):
    whole = http.get(url)
    size, etag = len(whole.content), whole.headers["etag"]
    assert whole.headers["content-type"] == "application/octet-stream"
    head = http.head(url)
    assert (head.content, head.headers["content-length"]) == (b"", str(size))
    assert http.get(url, headers={"If-None-Match": f'"x", W/{etag}'}).status_code == 304
    for asked, start, stop in (
        ("0-0", 0, 1),
        ("100-", 100, size),
        ("-7", size - 7, size),
        ("5-9999999999", 5, size),
    ):
        part = http.get(url, headers={"Range": f"bytes={asked}", "If-Range": etag})
        assert (part.status_code, part.content) == (206, whole.content[start:stop])
        assert part.headers["content-range"] == f"bytes {start}-{stop - 1}/{size}"
    for asked in (f"{size}-", "-0"):
        assert http.get(url, headers={"Range": f"bytes={asked}"}).status_code == 416
    for ignored in (
        {"Range": "bytes=9-2"},
        {"Range": "bytes=0-1,4-5"},
        {"Range": "bytes=0-1", "If-Range": '"old"'},
    ):
        assert http.get(url, headers=ignored).content == whole.content


@contextmanager
def clients(site, name, versions, count=2):
    """They download all the while, and every download must be one of the versions, whole."""
    stop, seen = threading.Event(), []

    def download():
        while not stop.is_set():
            package = site.select(name, follow_redirects=True).raise_for_status()
            seen.append(versions.index(packages.Opened(package.content).files))

    with ThreadPoolExecutor() as pool:
        running = [pool.submit(download) for _ in range(count)]
        try:
            yield seen
        finally:
            stop.set()
            for each in running:
                each.result()
    assert seen
