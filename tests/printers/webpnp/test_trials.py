import pytest

from drivers import publishing
from drivers.admin.confirming import compare
from printers.models import Printer, Trial
from printers.webpnp import trials
from tests.support.packages import driver_files


@pytest.fixture
def other(printer, add_printer):
    return add_printer(printer.driver, "Other")


@pytest.fixture
def versions(served, printer, other):
    def version(each):
        return served(each).files["acme.inf"].partition(b"2020,")[2][:3].decode()

    return lambda: [version(printer), version(other)]


def url(package):
    return f"/admin/printers/printer/trial/{package.pk}/"


def test_a_trial_reaches_its_printers_alone_until_it_is_withdrawn(
    upload, printer, versions, admin_client
):
    package = upload(version="2.0")
    assert "1.0 of 2020-01-02 → 2.0 of" in admin_client.get(url(package)).text
    for _ in range(2):
        admin_client.post(url(package), {"printers": [printer.pk]})
    assert versions() == ["2.0", "1.0"]
    assert "On trial" in admin_client.get("/admin/drivers/driverpackage/").text
    admin_client.post(url(package), {"withdraw": ""})
    assert Printer.objects.get(pk=printer.pk).build_state == "queued"
    assert versions() == ["1.0", "1.0"]
    assert not package.versions.waiting().exists()


@pytest.mark.parametrize("published", ["2.0", "3.0"])
def test_publishing_it_or_a_later_one_ends_the_trial(upload, printer, versions, published):
    trials.choose(upload(version="2.0"), [printer], None)
    publishing.publish([upload(version=published)], None)
    assert versions() == [published] * 2
    publishing.roll_back(type(printer.driver).objects.all(), None)
    assert versions() == ["1.0", "1.0"]


def test_publishing_for_another_architecture_leaves_the_trial(upload, printer):
    trials.choose(upload(version="2.0"), [printer], None)
    publishing.publish([upload(version="3.0", decorations=["NTx86"])], None)
    assert Trial.objects.exists()


def test_a_trial_does_not_follow_a_printer_to_another_model(upload, printer, add_printer, served):
    both = {"extra": "[Models.NTamd64]\nTwo = Install"}
    two = upload(model="Two").versions.get().driver
    add_printer(two, "In use")
    trials.choose(upload(version="2.0", **both), [printer], None)
    Printer.objects.filter(pk=printer.pk).update(driver=two)
    assert b"2020,1.0" in served(printer).files["acme.inf"]


def test_the_comparison(upload):
    old = driver_files(decorations=["NTamd64", "NTx86"], files=["acme.gpd", "a.ini"]) | {
        "a.ini": b""
    }
    new = driver_files(version="2.0", model="Two", files=["acme.gpd", "b.ini"]) | {"b.ini": b""}
    assert dict(compare(upload(old), upload(new)).rows[1:]) == {
        "Signer": "nobody (unsigned), as before",
        "Processors gained": "None",
        "Processors lost": "32-bit (x86)",
        "Models gained": "Two",
        "Models lost": "Acme Laser",
        "Files gained": "b.ini",
        "Files lost": "a.ini",
        "Files changed": "acme.inf",
    }


def test_a_trial_outlasts_a_broken_upload_and_gives_way_to_another(printer, upload, served):
    second, third = (upload(version=each) for each in ("2.0", "3.0"))
    trials.choose(third, [printer], None)
    upload(version="4.0", files=("acme.gpd", "gone.txt"))
    assert b"3.0" in served(printer).files["acme.inf"]
    assert second.versions.get().awaits_publisher
    trials.choose(second, [printer], None)
    assert b"2.0" in served(printer).files["acme.inf"]
