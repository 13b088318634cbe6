import fcntl
import gc
import shutil
import sqlite3
from contextlib import closing, contextmanager
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from django.contrib.auth.models import Group, Permission
from django.core.management import call_command
from django.db import connection
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from drivers.models import DriverPackage
from drivers.storage import object_store
from drivers.uploads import import_package
from printers.models import Printer, WebPnp, agent_key
from tests.support import packages, postgres, released, snmp
from tests.support.cups import Cups
from tests.support.devices import IppDevice, SocketDevice
from tests.support.environment import DATABASE_URL
from tests.support.graph import Graph, sample_groups
from tests.support.pc import running
from tests.support.s3 import Bucket, moto_server
from tests.support.signing import CODE, Party, signed_driver
from tests.support.site import NOWHERE, Site
from wprn_site import environment

hypothesis_settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
hypothesis_settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def short_agent_keys(monkeypatch):
    """A key of the real length takes a quarter of a second to make. Real processes keep it."""
    monkeypatch.setattr(agent_key, "_BITS", 1024)


@pytest.fixture
def files(settings, tmp_path):
    """Storage on disk, for Django in this process."""
    settings.DATA_DIR, settings.SCRATCH_DIR = tmp_path, tmp_path / "scratch"
    store = {
        "BACKEND": "drivers.storage.disk.DiskStore",
        "OPTIONS": {"location": tmp_path / "files"},
    }
    settings.STORAGES = settings.STORAGES | {"default": store}
    object_store.cache_clear()
    yield tmp_path / "files"
    object_store.cache_clear()


@pytest.fixture
def upload(db, files, tmp_path):
    def upload(content=None, user=None, **options):
        path = tmp_path / f"acme-{options.get('version', '1.0')}.zip"
        path.write_bytes(packages.zipped(content or packages.driver_files(**options)))
        return import_package(path, user=user).package

    return upload


@pytest.fixture
def driver(upload):
    return upload().versions.get().driver


@pytest.fixture
def trusted_driver(upload, settings):
    """A driver that is ready to install. Windows would refuse `driver`, which is unsigned."""
    settings.DRIVER_ROOTS = (root := Party("Root")).pem
    sources = "[SourceDisksNames]\n1 = Disk\n[SourceDisksFiles]\nacme.gpd = 1"
    package = upload(signed_driver(Party("Acme", root, [CODE]), extra=sources))
    DriverPackage.objects.update(trust_publisher=True)
    return package.versions.get().driver


@pytest.fixture
def add_printer(db):
    def add_printer(driver, name="Front desk", **fields):
        printer = Printer(name=name, driver=driver, **{"device_uri": NOWHERE} | fields)
        printer.full_clean()
        printer.save()
        return printer

    return add_printer


@pytest.fixture
def printer(driver, add_printer):
    return add_printer(driver)


@pytest.fixture
def served():
    """Builds, and opens what a client would get."""

    def served(printer, architecture="amd64", windows="10.0"):
        call_command("build_webpnp")
        offered = WebPnp.objects.offered().filter(printer=printer, architecture=architecture)
        found = [b"".join(object_store().read(p.key)) for p in offered if windows in p.windows]
        return packages.Opened(found[0]) if found else None

    return served


@pytest.fixture(scope="session")
def template(tmp_path_factory, worker_id):
    """A migrated, empty site that all workers copy, because migrating takes seconds."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "template"
    folder.mkdir(exist_ok=True)
    with (folder / "database-url").open("a+") as note:
        fcntl.flock(note, fcntl.LOCK_EX)
        note.seek(0)
        if not (url := note.read()):
            url = DATABASE_URL and postgres.create_database(DATABASE_URL)
            Site(folder, url).run("migrate")
            note.write(f"{url}\n")
    return SimpleNamespace(data=folder / "data", database_url=url.strip())


@pytest.fixture(scope="session")
def django_db_modify_db_settings(django_db_modify_db_settings_parallel_suffix, template):
    """Start the test database as a copy of the template, so that Django has nothing to migrate."""
    if DATABASE_URL:
        connection.settings_dict["TEST"]["TEMPLATE"] = urlsplit(template.database_url).path[1:]
        yield
        return
    # An in-memory database lasts for as long as one connection to it is open.
    with closing(sqlite3.connect(connection.creation._get_test_db_name(), uri=True)) as copy:
        with closing(sqlite3.connect(template.data / "wprn.sqlite3")) as migrated:
            migrated.backup(copy)
        yield


@pytest.fixture(scope="session")
def new_site(tmp_path_factory, template):
    @contextmanager
    def new_site():
        url = DATABASE_URL and postgres.create_database(DATABASE_URL, template.database_url)
        site = Site(tmp_path_factory.mktemp("site"), url)
        # Another worker may have the template open, and SQLite's side files then come and go.
        shutil.copytree(template.data, site.data, ignore=shutil.ignore_patterns("*-wal", "*-shm"))
        try:
            yield site
        finally:
            site.stop()
            shutil.rmtree(site.data, ignore_errors=True)
            if url:
                postgres.drop_database(DATABASE_URL, url)

    return new_site


@pytest.fixture
def site(new_site):
    with new_site() as site:
        yield site


@pytest.fixture(scope="session")
def released_tree(tmp_path_factory):
    return released.check_out(tmp_path_factory.mktemp("released"))


@pytest.fixture
def staff(client, django_user_model):
    """Logs the client in as a new member of staff, with these groups or permissions."""

    def staff(*rights):
        user = django_user_model.objects.create(username=" ".join(rights), is_staff=True)
        user.groups.set(Group.objects.filter(name__in=rights))
        user.user_permissions.set(Permission.objects.filter(codename__in=rights))
        client.force_login(user)
        return user

    return staff


@pytest.fixture(scope="session")
def moto_port():
    with moto_server() as port:
        yield port


@pytest.fixture
def bucket(moto_port):
    with Bucket(moto_port) as bucket:
        yield bucket


@pytest.fixture
def s3_site(site, bucket):
    site.env |= bucket.env
    return site


@pytest.fixture(params=["site", "s3_site"], ids=["disk", "s3"])
def any_site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def socket_device():
    with SocketDevice() as device:
        yield device


@pytest.fixture
def ipp_device():
    with IppDevice() as device:
        yield device


@pytest.fixture(params=["ipp_device", "socket_device"])
def device(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def cups():
    with Cups() as cups:
        yield cups


@pytest.fixture(scope="session")
def snmp_port():
    recordings = {
        "public": snmp.recording(device_id="MFG:Acme;MDL:Laser 100;CID:AcmePS;CMD:PJL,POSTSCRIPT;"),
        "first": snmp.recording(serial="A100"),
        "second": snmp.recording(serial="B200"),
        "jammed": snmp.recording(errors="2400", status=5, level=3),
        "self": snmp.recording(level=77),  # What version 3 reads.
    }
    with snmp.snmpsim(**recordings) as port:
        yield port


@pytest.fixture(scope="session")
def built_agent(tmp_path_factory):
    return running.compile_agent(tmp_path_factory.mktemp("agent"))


@pytest.fixture
def pc(built_agent, tmp_path):
    return running.Pc(built_agent, tmp_path / "pc")


def pytest_make_parametrize_id(val, argname):
    """An archive's bytes hold the time, and every worker must name each test alike."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """Have each test that queries the database in this process run on PostgreSQL too."""
    for item in items:
        has_database = "db" in item.fixturenames or item.get_closest_marker("django_db")
        if has_database and not item.get_closest_marker("one_database"):
            item.add_marker(pytest.mark.postgresql)
    yield
    # The long tests go first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: (not item.get_closest_marker("slow"), "system" not in item.nodeid))


def pytest_collection_finish():
    """All that is imported by now stays, so the garbage collector need not look at it again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def graph(db, files, settings, monkeypatch, tmp_path):
    with Graph(tmp_path) as graph:
        for name, value in graph.env.items():
            monkeypatch.setenv(name, value)
        settings.ENTRA = environment.entra()
        graph.groups = sample_groups()
        yield graph
