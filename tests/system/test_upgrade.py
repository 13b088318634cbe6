"""A site that any release has stored opens whole."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from printers.protocol.ipp.codes import GroupTag, JobState, Operation
from tests.support import packages, postgres, released, stored
from tests.support.devices import Job, SocketDevice
from tests.support.downloads import clients
from tests.support.environment import DATABASE_URL, ROOT, free_port, wait_for
from tests.support.ipp_client import call
from tests.support.site import WINDOWS_11_X86, Site
from tests.support.stored import print_job, stages, stop_cleanly, wait_until_printed

# The commit that brought each format of stored data, from format 1 on.
FORMATS = [
    *("1d06239", "cf74436", "99b4f65", "ade2271", "55f2b5e", "9cd929a", "d423ac6"),
    *("e4b1c0c", "47cb50f", "28cef72", "2f8f21a", "2e25001", "17844c1"),
]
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
    tree = released.check_out(tmp_path / "tree", released.COMMITS[1])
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
        in_order = 'Job.objects.order_by("pk").values_list("stage", flat=True)'
        assert site.ask(in_order) == [*["printed", "incoming"] * 2, "failed", "in_doubt"]
        for name in ("raw", "ipp"):
            assert ask(name, 9, job_id=printed[name]).number("job-state") == JobState.COMPLETED
            sent = ask(name, 6, b"after", job_id=opened[name], last_document=True)
            assert sent.number("job-id") == opened[name]
            assert devices[name].wait_for_jobs(2) == [Job.of([b"before"]), Job.of([b"after"])]
        operators = 'Group.objects.get(name="Printer operators").permissions'
        assert site.ask(f'{operators}.filter(codename__endswith="_job").count()') == 2
        publishers = 'Group.objects.get(name="Driver publishers").permissions'
        assert site.ask(f'{publishers}.filter(codename="add_registryvalue").exists()')


@pytest.mark.slow
@pytest.mark.postgresql
@pytest.mark.parametrize("storage", ["disk", "s3"])
def test_a_site_with_a_job_queue_opens_whole(tmp_path, bucket, socket_device, ipp_device, storage):
    tree = released.check_out(tmp_path / "tree", released.COMMITS[2])
    with released_site(tmp_path, tree, bucket.env if storage == "s3" else {}) as site:
        files, port = site.import_driver(), free_port()
        site.add_printers(
            {"name": "one", "device_uri": socket_device.uri},
            {"name": "held", "device_uri": ipp_device.uri, "holds_jobs": "yes"},
            {"name": "off", "device_uri": f"socket://127.0.0.1:{port}"},
        )
        package, large = site.start().fetch("one"), bytes(range(256)) * 5000
        printed = print_job(site, b"printed")
        socket_device.wait_for_jobs()
        held = print_job(site, b"held", "held", job_name="Minutes")
        waiting = [print_job(site, document, "off") for document in (large, b"second")]
        stop_cleanly(site)
        site.add_printers("unbuilt")
        task = site.ask("str(DBTaskResult.objects.ready().first().pk)")
        rows = site.ask(ROWS)

        site.wprn = site.current
        with SocketDevice(port) as switched_on:
            site.start()
            assert switched_on.wait_for_jobs(2) == [Job.of([large]), Job.of([b"second"])]
            assert site.opened("unbuilt").files == files
            wait_for(
                lambda: site.ask(f"DBTaskResult.objects.get(pk={task!r}).status") == "SUCCESSFUL"
            )
            assert (site.ask(ROWS), site.fetch("one"), ipp_device.jobs) == (rows, package, [])
            site.run("hold_jobs", "held", "--release")
            assert ipp_device.wait_for_jobs() == [Job.of([b"held"])]
            wait_until_printed(site)
        assert stages(site) == dict.fromkeys([printed, held, *waiting], "printed")
        assert socket_device.jobs == [Job.of([b"printed"])]
        assert print_job(site) == waiting[-1] + 1


@pytest.mark.slow
@pytest.mark.postgresql
def test_a_backup_from_before_the_upgrade_can_be_restored_after_it(tmp_path, socket_device):
    tree = released.check_out(tmp_path / "tree", released.COMMITS[2])
    with released_site(tmp_path, tree, {}) as site:
        files = site.import_driver()
        site.add_printers({"name": "one", "device_uri": socket_device.uri})
        backup = stored.dump(site, tmp_path / "backup")
        site.wprn = site.current
        last = print_job(site.start())
        stop_cleanly(site)
        stored.load(site, backup)
        assert site.start().opened("one").files == files
        assert print_job(site) == last + 1


def test_no_migration_of_a_release_or_a_format_has_been_edited():
    for commit in [*released.COMMITS, *FORMATS[6:]]:  # The releases include formats 1 to 6.
        command = ["git", "diff", "--name-only", "--diff-filter=MD", "--no-renames", commit]
        done = subprocess.run([*command, "--", "*/migrations/*"], cwd=ROOT, capture_output=True)
        if done.returncode:
            pytest.skip(f"this copy of the project lacks the history that holds {commit}")
        assert done.stdout == b"", commit
