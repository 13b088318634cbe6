"""The job queue beside cupsd: status queries, many small jobs, one large job, and a long queue."""

import http.client
import random
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import psutil

from benchmarks.common import MB, medians, names, new_site, say, seconds
from benchmarks.serving import PROCESSES
from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Operation, is_success
from tests.support import ipp_client
from tests.support.cups import Cups
from tests.support.devices import IppDevice, SocketDevice
from tests.support.environment import SHARED, free_port, program, wait_for
from tests.support.site import peak_memory

RECORDED = SHARED / "corpus/devices/ipp/HP_LaserJet_M605.bin"
CLIENTS, JOBS_EACH = 8, 100


def postscript_page(number, lines):
    """A page of made-up text, with the comments by which drivers mark their pages."""
    chance = random.Random(number)
    text = (
        b"%d %d moveto (%s) show\n"
        % (chance.randrange(300), at % 800, chance.randbytes(20).hex().encode())
        for at in range(lines)
    )
    font = b"/Helvetica findfont 9 scalefont setfont\n"
    return b"%%%%Page: %d %d\n" % (number, number) + font + b"".join(text) + b"showpage\n"


def postscript(pages):
    return [b"%%!PS-Adobe-3.0\n%%%%Pages: %d\n%%%%EndComments\n" % len(pages), *pages, b"%%EOF\n"]


def small_documents():
    """Return 100 kB of PostScript, and about as much PCL XL, which Ghostscript makes."""
    small = b"".join(postscript([postscript_page(number, 400) for number in range(1, 5)]))
    command = [program("gs"), "-q", "-sDEVICE=pxlmono", "-o", "-", "-"]
    source = b"".join(postscript([postscript_page(number, 260) for number in (1, 2)]))
    pcl_xl = subprocess.run(command, input=source, capture_output=True, check=True).stdout
    return {"PostScript": [small], "PCL XL": [pcl_xl]}


def connect(port):
    return closing(http.client.HTTPConnection("127.0.0.1", port))


def ask(connection, name, operation, document=(), **attributes):
    path = f"/printers/{name}"
    uri = f"ipp://127.0.0.1:{connection.port}{path}"
    head = ipp_client.request(operation, uri, requesting_user_name="ann", **attributes).encode()
    # The request is not chunked, because framing would make this client the slowest part.
    length = {"Content-Length": len(head) + sum(map(len, document))}
    connection.request("POST", path, iter([head, *document]), ipp_client.HEADERS | length)
    answer = ipp.decode([connection.getresponse().read()])
    assert is_success(answer.code), answer
    return answer


@contextmanager
def beside_cupsd(folder, device_uris, *lpadmin_options):
    """Yield a site and a cupsd that both have the printers p0, p1 and so on."""
    with new_site(folder / "site") as site, Cups("MaxJobs 0\nLogLevel warn\n") as cups:
        site.import_driver()
        printers = dict(zip(names(len(device_uris)), device_uris, strict=True))
        site.add_printers(*({"name": name, "device_uri": uri} for name, uri in printers.items()))
        site.run("build_webpnp")
        for name, uri in printers.items():
            # With SNMP on, the socket backend would spend seconds on each job asking for supplies.
            cups.add_queue(name, uri + "/?snmp=false" * uri.startswith("socket"), *lpadmin_options)
        yield site.start(*PROCESSES), cups


def wait_until_printed(devices, count):
    deadline = time.monotonic() + 300
    while sum(len(device.jobs) for device in devices) < count:
        assert time.monotonic() < deadline
        time.sleep(0.002)


def attributes(folder):
    if not RECORDED.exists():
        return say(f"left out: it needs {RECORDED.name} from ../shared")
    with IppDevice() as device:
        device.attributes = ipp.decode([RECORDED.read_bytes()]).group(GroupTag.PRINTER).attributes
        with beside_cupsd(folder, [device.uri], "-m", "everywhere") as (site, cups):
            wait_for(lambda: "PageSize" in cups.run("sh", "-c", "lpoptions -p p0 -l || true"))
            wait_for(lambda: site.ask("DeviceStatus.objects.count()"))

            def rate(port):
                url, body = f"http://127.0.0.1:{port}/printers/p0", folder / "request"
                asked = ipp_client.request(0x0B, url.replace("http", "ipp"), version=(2, 0))
                body.write_bytes(asked.encode())
                with connect(port) as connection:
                    answer = ask(connection, "p0", 0x0B, version=(2, 0))
                assert "sides-supported" in answer.group(GroupTag.PRINTER).attributes
                sizes[port] = len(answer.encode())
                script = Path(__file__).with_name("post_ipp.lua")
                command = [program("wrk"), "-t1", "-c16", "-d3s", "-s", script, url, "--", body]
                per_second, errors = subprocess.check_output(command, text=True).split()[-2:]
                assert errors == "0", f"{errors} requests failed"
                return float(per_second)

            sizes = {}
            ours, peer = medians(7, ours=lambda: rate(site.port), cupsd=lambda: rate(cups.port))
    say(f"{ours:,.0f} a second, {ours / peer:.2f} times cupsd's {peer:,.0f}")
    return say(f"answers of {sizes[site.port]:,} bytes, and cupsd's of {sizes[cups.port]:,}")


def small_jobs(folder):
    with ExitStack() as stack:
        devices = [stack.enter_context(SocketDevice()) for _ in range(CLIENTS)]
        site, cups = stack.enter_context(beside_cupsd(folder, [each.uri for each in devices]))

        def client(port, document, name):
            with connect(port) as connection:
                for _ in range(JOBS_EACH):
                    ask(connection, name, Operation.PRINT_JOB, document)

        def print_all(port, document):
            count = sum(len(each.jobs) for each in devices) + CLIENTS * JOBS_EACH
            with ThreadPoolExecutor(CLIENTS) as pool:
                list(pool.map(partial(client, port, document), names(CLIENTS)))
            wait_until_printed(devices, count)

        def rate(port, document):
            time.sleep(2)  # The other server may still be writing down its last jobs.
            return CLIENTS * JOBS_EACH / seconds(print_all, port, document)

        for language, document in small_documents().items():
            rates = {"ours": site.port, "cupsd": cups.port}
            ours, peer = medians(5, **{n: partial(rate, p, document) for n, p in rates.items()})
            what = f"{len(document[0]) / 1000:.0f} kB of {language}"
            say(f"{what}: {ours:,.0f} jobs a second, {ours / peer:.2f} times cupsd's {peer:,.0f}")
        assert len({job for each in devices for job in each.jobs}) == 2


def large_job(folder):
    with SocketDevice() as device, beside_cupsd(folder, [device.uri]) as (site, cups):
        large = postscript([postscript_page(1, 15_900)] * 500)

        def print_one(port, document=large):
            count = len(device.jobs) + 1
            with connect(port) as connection:
                ask(connection, "p0", Operation.PRINT_JOB, document)
            wait_until_printed([device], count)

        def speed(port):
            time.sleep(2)  # The other server may still be removing its last document.
            return sum(map(len, large)) / MB / seconds(print_one, port)

        print_one(site.port, large[:2])  # What any first job loads must not count as growth.
        processes = psutil.Process(site.process.pid).children()
        before = [peak_memory(each) for each in processes]
        ours, peer = medians(7, ours=lambda: speed(site.port), cupsd=lambda: speed(cups.port))
        growth = [peak_memory(each) - was for each, was in zip(processes, before, strict=True)]
        assert len(set(device.jobs[1:])) == 1
    say(f"{ours:,.0f} MB/s, {ours / peer:.2f} of cupsd's {peer:,.0f} MB/s")
    say(f"the server's processes grew by {sum(growth) / MB:.0f} MB in all")


@contextmanager
def site_with_waiting_jobs(folder, count):
    with new_site(folder) as site:
        site.import_driver()
        port, printers = free_port(), names(500)
        site.add_printers(
            *(
                {"name": name, "device_uri": f"socket://127.0.{at // 250}.{at % 250 + 1}:{port}"}
                for at, name in enumerate(printers)
            )
        )
        site.run("build_webpnp")
        site.start(*PROCESSES).log_in()

        def fill(name):
            with connect(site.port) as connection:
                for _ in range(count // len(printers)):
                    ask(connection, name, Operation.PRINT_JOB, [b"page"])

        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(fill, printers))
        yield site


def long_queue(folder):
    def typical(work):
        return statistics.median(seconds(work, name) for name in names(15))

    def accepting(site):
        with connect(site.port) as connection:
            return typical(lambda name: ask(connection, name, Operation.PRINT_JOB, [b"page"]))

    def listing_by_ipp(site):
        with connect(site.port) as connection:
            return typical(lambda name: ask(connection, name, Operation.GET_JOBS))

    def listing_in_the_admin(site):
        return typical(lambda name: site.http.get("/admin/printers/job/").raise_for_status())

    with (
        site_with_waiting_jobs(folder / "short", 1_000) as short,
        site_with_waiting_jobs(folder / "long", 10_000) as long,
    ):
        for measure in (listing_by_ipp, listing_in_the_admin, accepting):
            few, many = medians(5, few=partial(measure, short), many=partial(measure, long))
            what = measure.__name__.replace("_", " ")
            say(f"{what}: {many * 1000:.1f} ms with 10,000, {many / few:.2f} times that with 1,000")
        short.stop()
        time.sleep(20)  # The pauses between tries grow to their full length.
        processes = psutil.Process(long.process.pid).children()
        before = sum(sum(each.cpu_times()[:2]) for each in processes)
        time.sleep(60)
        used = sum(sum(each.cpu_times()[:2]) for each in processes) - before
    say(f"while they wait, the whole server uses {used / 60:.3f} of a core")


def bulk_cancel(folder):
    def cancel_all(site):
        chosen = {"select_across": 1, "_selected_action": 1, "index": 0}
        took = seconds(partial(site.post_form, "/admin/printers/job/", action="cancel", **chosen))
        assert not site.ask("Job.objects.unfinished().count()")
        return took

    with site_with_waiting_jobs(folder / "site", 1_500) as site:
        say(f"1,500 jobs of 500 printers are cancelled in the admin in {cancel_all(site):.2f} s")
