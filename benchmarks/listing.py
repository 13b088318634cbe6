"""CUPS-Get-Printers, which every Chromebook asks, beside a cupsd with as many queues."""

import http.client
import statistics
from contextlib import closing

from benchmarks.common import medians, names, new_site, say, seconds
from benchmarks.serving import PROCESSES
from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Tag
from tests.support import ipp_client
from tests.support.cups import Cups
from tests.support.site import NOWHERE

PRINTERS = 3000
ADD_MODIFY_PRINTER, GET_PRINTERS = 0x4003, 0x4002


def post(port, path, request):
    """Each request has its own connection, as each client would."""
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("POST", path, request.encode(), ipp_client.HEADERS)
        return connection.getresponse().read()


def add_queues(cups):
    """Add raw queues by IPP, because running lpadmin for each would take minutes."""
    settings = {
        "device-uri": ipp.values(Tag.URI, NOWHERE),
        "printer-is-accepting-jobs": ipp.values(Tag.BOOLEAN, True),
    }
    for name in names(PRINTERS):
        uri = f"ipp://localhost/printers/{name}"
        group = ipp.Group(GroupTag.PRINTER, settings)
        post(cups.port, "/admin/", ipp_client.request(ADD_MODIFY_PRINTER, uri, groups=[group]))


def get_printers(folder):
    with new_site(folder / "site") as site, Cups("LogLevel warn\n") as cups:
        plain = {"driver": "", "driverless": "yes", "language": "postscript"}
        site.add_printers(*({"name": name} | plain for name in names(PRINTERS)))
        site.run("build_webpnp")
        add_queues(cups)
        site.start(*PROCESSES)
        everything = ipp_client.request(GET_PRINTERS)
        offered = ipp.decode([post(site.port, "/", everything)]).groups[1].attributes
        # cupsd has many more attributes, so the first two requests are the fair ones.
        for what, request in {
            "names only": ipp_client.request(GET_PRINTERS, requested_attributes="printer-name"),
            f"the same {len(offered)} attributes": ipp_client.request(
                GET_PRINTERS, requested_attributes=list(offered)
            ),
            "all that each has": everything,
        }.items():
            compare(what, request, site.port, cups.port)


def compare(what, request, *ports):
    def typical(port):
        return statistics.median(seconds(post, port, "/", request) for _ in range(5))

    answers = [post(port, "/", request) for port in ports]
    assert [each.count(b"\0\x0cprinter-name") for each in answers] == [PRINTERS] * 2
    ours, peer = medians(5, ours=lambda: typical(ports[0]), cupsd=lambda: typical(ports[1]))
    say(
        f"{what}: {ours * 1000:.1f} ms for {len(answers[0]):,} bytes, {peer / ours:.1f} times "
        f"the speed of cupsd, with {peer * 1000:.0f} ms for {len(answers[1]):,} bytes"
    )
