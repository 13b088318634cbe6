"""A site that the last release stored opens whole, and its programs keep working."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from printers.protocol.ipp.codes import GroupTag, JobState, Operation
from tests.support import packages, postgres, released
from tests.support.devices import Job, SocketDevice
from tests.support.downloads import clients
from tests.support.environment import DATABASE_URL, wait_for
from tests.support.ipp_client import call
from tests.support.site import WINDOWS_11_X86, Site

MIB = 1024**2
ROWS = """[
    [(p.name, p.sha256) for p in DriverPackage.objects.defer("findings")],
    sorted((v.pk, str(v.published_at), v.awaits_publisher) for v in DriverVersion.objects.all()),
    Printer.objects.values_list("name", "device_uri", "device_password", "allowed_networks"),
]"""
FINDINGS = "[p.findings for p in DriverPackage.objects.all()]"
ROLL_BACK = "from drivers import publishing; publishing.roll_back(Driver.objects.all(), None)"


@contextmanager
def released_site(folder, tree, env):
    url = DATABASE_URL and postgres.create_database(DATABASE_URL)
    site = Site(folder, url)
    site.current = site.wprn
    site.use_release(tree)
    site.env |= env
    try:
        yield site
    finally:
        site.stop()
        if url:
            postgres.drop_database(DATABASE_URL, url)


@pytest.mark.parametrize(
    "storage", ["disk", pytest.param("s3", marks=pytest.mark.postgresql), "s3-through-server"]
)
@pytest.mark.slow
def test_a_site_of_the_first_release_opens_whole(tmp_path, released_tree, bucket, storage):
    env = {} if storage == "disk" else bucket.env
    env = env | {"WPRN_S3_THROUGH_SERVER": str("through" in storage)}
    with released_site(tmp_path, released_tree, env) as site:
        first = site.import_driver(size=MIB, decorations=["NTamd64", "NTx86"])
        site.add_printers(
            {"name": "one", "device_uri": "ipp://u:s3cret@127.0.0.1:9/q"},
            {"name": "lab", "allowed_networks": "127.0.0.0/8"},
        )
        site.run("build_webpnp")
        second = site.import_driver("--publish", size=MIB, version="2.0")
        site.import_driver(version="3.0")
        site.run("build_webpnp")
        site.run("export_printers", "before.csv")
        rows, url, package = site.ask(ROWS), site.start().location("one"), site.fetch("one")
        findings = site.ask(FINDINGS)
        site.stop()

        site.wprn = site.current
        assert "needs upgrading" in site.run("build_webpnp", check=False).stderr
        site.start()

        def whole():
            keys = bucket.stored() if env.get("WPRN_S3_BUCKET") else site.data.glob("files/*/*")
            return [key for key in keys if str(key).endswith(".webpnp")]

        # On S3, this server sends only the restricted printer's packages.
        with clients(site, "lab", [second]) as seen:
            wait_for(lambda: seen and len(whole()) == (2 if storage == "s3" else 0))
        assert site.ask(ROWS) == rows
        wait_for(lambda: all("signature" in each["infs"][0] for each in site.ask(FINDINGS)))
        for old, new in zip(findings, site.ask(FINDINGS), strict=True):
            assert old["warnings"] == new["warnings"]
            assert old["infs"][0].items() <= new["infs"][0].items()
        assert site.http.get(url).content == site.fetch("one") == package
        site.run("export_printers", "after.csv")
        assert (tmp_path / "after.csv").read_bytes() == (tmp_path / "before.csv").read_bytes()
        assert "intact" in site.run("verify_storage", "--check").stdout
        assert site.ask("WebPnp.objects.filter(upload=None).count()") == 0
        site.python(ROLL_BACK)
        wait_for(lambda: site.opened("lab").files == first)
        assert packages.Opened(site.fetch("one", WINDOWS_11_X86)).files == first


@pytest.mark.slow
@pytest.mark.postgresql
def test_a_site_that_relayed_jobs_opens_whole(tmp_path, socket_device, ipp_device):
    tree = released.check_out(tmp_path / "tree", released.COMMITS[-1])
    with released_site(tmp_path, tree, {}) as site, SocketDevice() as stalled:
        site.import_driver()
        devices = {"raw": socket_device, "ipp": ipp_device, "stalled": stalled}
        site.add_printers(*({"name": n, "device_uri": d.uri} for n, d in devices.items()), "off")
        site.run("export_printers", "before.csv")
        package, rows, stalled.mode = site.start().fetch("raw"), site.ask(ROWS), "stall"

        def ask(name, operation, document=b"", **attributes):
            answer = call(
                site.http, f"{site.url}/printers/{name}", operation, document, **attributes
            )
            return answer.group(GroupTag.JOB)

        printed, opened = {}, {}
        for name in ("raw", "ipp"):
            ipp_device.job_id = 70
            printed[name] = ask(name, Operation.PRINT_JOB, b"before").number("job-id")
            ipp_device.job_id = 71
            opened[name] = ask(name, Operation.CREATE_JOB).number("job-id")
        ask("off", Operation.PRINT_JOB, b"put off")
        with ThreadPoolExecutor() as pool:
            pool.submit(ask, "stalled", Operation.PRINT_JOB, bytes(30 * MIB))
            wait_for(lambda: stalled.begun)
            site.stop()

        site.wprn = site.current
        site.start()
        assert (site.ask(ROWS), site.fetch("raw")) == (rows, package)
        site.run("export_printers", "after.csv")
        assert (tmp_path / "after.csv").read_bytes() == (tmp_path / "before.csv").read_bytes()
        stages = 'Job.objects.order_by("pk").values_list("stage", flat=True)'
        assert site.ask(stages) == [*["printed", "incoming"] * 2, "failed", "in_doubt"]
        for name in ("raw", "ipp"):
            assert ask(name, 9, job_id=printed[name]).number("job-state") == JobState.COMPLETED
            sent = ask(name, 6, b"after", job_id=opened[name], last_document=True)
            assert sent.number("job-id") == opened[name]
            assert devices[name].wait_for_jobs(2) == [Job.of([b"before"]), Job.of([b"after"])]
        operators = 'Group.objects.get(name="Printer operators").permissions'
        assert site.ask(f'{operators}.filter(codename__endswith="_job").count()') == 2
        publishers = 'Group.objects.get(name="Driver publishers").permissions'
        assert site.ask(f'{publishers}.filter(codename="add_registryvalue").exists()')
