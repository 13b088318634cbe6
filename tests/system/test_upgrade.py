"""A site that the last release stored opens whole, and its programs keep working."""

import ast
import importlib
import inspect
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from printers.protocol.ipp_codes import GroupTag, JobState, Operation
from tests.support import packages, postgres, released
from tests.support.devices import Job, SocketDevice
from tests.support.environment import DATABASE_URL, wait_for
from tests.support.ipp_client import call
from tests.support.site import WINDOWS_11_X86, Site
from tests.system.test_faults import clients

MIB = 1024**2
SERVERS = ("asgi", "wsgi")  # Importing one starts its background work. Other tests run them.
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


def public_names(tree):
    """Each as its module, the path to it there, and its definition."""
    for path in sorted(tree.glob("*/**/*.py")):
        parts = path.relative_to(tree).with_suffix("").parts
        if parts[0] in ("drivers", "printers", "wprn_site") and parts[-1] not in SERVERS:
            module = ".".join(part for part in parts if part != "__init__")
            for node in ast.parse(path.read_text()).body:
                for name in names_of(node):
                    yield module, [name], node
                    for member in node.body if isinstance(node, ast.ClassDef) else []:
                        yield from ((module, [name, each], member) for each in names_of(member))


def names_of(node):
    targets = getattr(node, "targets", [getattr(node, "target", None)])
    names = [getattr(node, "name", None), *(getattr(each, "id", None) for each in targets)]
    return [name for name in names if name and (name == "__init__" or name[0] != "_")]


def takes_the_same_arguments(function, released):
    ordered = [each.arg for each in (*released.posonlyargs, *released.args)]
    offered = {*ordered, *(each.arg for each in released.kwonlyargs)}
    now = inspect.signature(function).parameters
    needed = {n for n, p in now.items() if p.default is p.empty and "VAR" not in p.kind.name}
    return list(now)[: len(ordered)] == ordered and needed <= offered <= now.keys()


def is_kept(module, path, node):
    found = importlib.import_module(module)
    for name in path:
        declared = ("__annotations__", "declared_fields", "_declared_fields", "declared_filters")
        fields = (getattr(found, each, {}) for each in declared)
        if name in ("T", "P", "Meta") or any(name in each for each in fields):
            return True
        if (found := inspect.getattr_static(found, name, inspect)) is inspect:
            return False
    function = getattr(found, "__func__", found)
    is_function = hasattr(node, "args") and inspect.isfunction(function)
    return not is_function or takes_the_same_arguments(function, node.args)


@pytest.mark.parametrize("commit", released.COMMITS)
def test_every_released_name_and_parameter_is_still_there(tmp_path, commit):
    names = list(public_names(released.check_out(tmp_path, commit)))
    assert len(names) > 1000
    assert [(module, path) for module, path, node in names if not is_kept(module, path, node)] == []
