"""What is accepted as a printer, from a command or the admin."""

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command

from printers.models import Printer
from printers.models.settings import client_settings
from printers.protocol import networks
from printers.runtime import base_urls
from tests.support.packages import MODEL
from tests.support.site import NOWHERE


def add(name="x", *flags, driver=MODEL, device=NOWHERE):
    call_command("add_printer", name, "--driver", driver, "--device-uri", device, *flags)
    return Printer.objects.latest("pk")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("a\\b", "path separator"),
        ("a,b", "an option"),
        ("a!b", "does not allow"),
        ('a"b', "cannot read it"),
        ("a/b", "split"),
        ("a\nb", "control characters"),
        ("a\u200bb", "invisible"),
        ("..", "start with a dot"),
        ("ü" * 64, "127 bytes"),
        (" ", "blank"),
        ("a\udcfcb", "not text"),
        ("FRONT DESK", "already a printer"),
    ],
    ids=ascii,
)
def test_names_that_cannot_be_carried_are_refused_with_the_reason(printer, name, reason):
    with pytest.raises(CommandError, match=reason):
        add(name)


@pytest.mark.parametrize(
    "device",
    [
        "smb://127.0.0.1/q",
        "file:///dev/null",
        "USB001",
        "ipp://",
        "socket://127.0.0.777",
        "ipp://127.0.0.1:99999",
        "ipp://a b/",
        "ipp://u:s3cret/x@127.0.0.1/",
        "socket://u:s3cret@127.0.0.1",
        "ipp://u@127.0.0.1/",
    ],
)
def test_bad_device_uris_are_refused_without_showing_a_password(driver, device):
    with pytest.raises(CommandError, match="--device-uri: ") as refusal:
        add(device=device)
    assert "s3cret" not in str(refusal.value)


def test_defaults_are_taken_in_plain_words(driver):
    printer = add(
        "x", "--paper", "letter", "--duplex", "TwoSidedLongEdge", "--color", "Colour", "--paused"
    )
    assert (printer.paper, printer.duplex, printer.color, printer.paused) == (
        "Letter",
        "long-edge",
        "color",
        True,
    )
    with pytest.raises(CommandError, match=r"--paper: .* not one of A4.*\n--copies: "):
        add("y", "--paper", "A44", "--copies", "0")


def test_a_mistyped_driver_gets_near_matches(driver):
    with pytest.raises(CommandError, match='Did you mean "Acme Laser"'):
        add(driver="Acme Lazer")


def test_the_admin_never_shows_a_password_nor_sends_it_to_another_host(driver, admin_client):
    printer = add(device="ipps://u:s3cret@127.0.0.1/q")
    url = f"/admin/printers/printer/{printer.pk}/change/"
    fields = {"name": "x", "driver": driver.pk, "device_uri": printer.device_uri}
    fields |= {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}

    def post(**changes):
        page = admin_client.post(url, fields | changes, follow=True).text
        assert "s3cret" not in page + admin_client.get(url).text
        return page, Printer.objects.get().device_password

    assert post(location="Hall")[1] == "s3cret"
    assert "Enter the password" in post(device_uri="ipps://u@127.0.0.2/q")[0]
    assert "cannot contain" in post(name="a,b", device_uri="ipps://u:s3cret@127.0.0.1/q")[0]
    assert post(device_uri="ipps://u@127.0.0.2/q", new_password=r"n\1/@ ")[1] == r"n\1/@ "
    assert post(device_uri="ipps://127.0.0.2/q")[1] == ""


def test_registry_values_are_checked_on_the_form(driver, admin_client):
    fields = {"name": "x", "driver": driver.pk, "device_uri": NOWHERE}
    fields |= {"registry_values-TOTAL_FORMS": 2, "registry_values-INITIAL_FORMS": 0}

    def post(*rows):
        for number, row in enumerate(rows):
            named = zip(("key", "name", "type", "value"), row, strict=True)
            fields.update({f"registry_values-{number}-{name}": value for name, value in named})
        return admin_client.post("/admin/printers/printer/add/", fields)

    page = post(("K", "a", 4, "many"), ("K", "b", "", "")).text
    assert "A REG_DWORD is a whole number" in page
    assert "twice" in post(("K", "a", 4, "1"), ("k", "A", 1, "")).text
    assert post(("K", "a", 4, "1"), ("K", "b", 1, " b ")).status_code == 302
    assert [each.text for each in client_settings(Printer.objects.get()).values] == ["1", " b "]


@pytest.mark.parametrize(
    ("address", "allowed"),
    [
        ("10.1.2.3", True),
        ("::ffff:10.1.2.3", True),
        ("2001:db8::1", True),
        ("10.2.0.1", False),
        ("", False),
    ],
)
def test_allowed_networks(address, allowed):
    assert networks.allows("10.1.0.0/16, 2001:db8::/32", address) == allowed


@pytest.mark.parametrize(
    ("scheme", "host", "chosen"),
    [
        ("http", "B:8631", "http://b:8631"),
        ("http", "b", "http://b"),
        ("https", "a:443", "https://a"),
        ("https", "forged", "https://a"),
        ("http", "forged", "http://a"),
        ("http", "c", "https://c"),
    ],
)
def test_a_request_only_chooses_among_the_base_urls(settings, scheme, host, chosen):
    settings.BASE_URLS = ["https://a", "http://a", "http://b:8631", "http://b", "https://c"]
    assert base_urls.choose(scheme, host) == chosen


def test_a_password_cannot_be_guessed_through_a_filter(printer, admin_client):
    assert (
        admin_client.get("/admin/printers/printer/?device_password__startswith=s").status_code
        == 400
    )


def test_the_server_cannot_be_its_own_device(driver, settings):
    settings.BASE_URLS = ["http://127.0.0.1:631"]
    with pytest.raises(CommandError, match="the server itself"):
        add(device="ipp://127.0.0.1/printers/x")


def test_every_way_in_warns_of_a_driver_that_cannot_be_served(upload, admin_client, capsys):
    driver = upload(files=["lost.dll"]).versions.get().driver
    printer, url = add(), "/admin/printers/printer/"
    fields = {"name": "y", "driver": driver.pk, "device_uri": NOWHERE}
    fields |= {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
    action = {"action": "change_driver", "_selected_action": printer.pk, "confirmed": 1}
    sheet = SimpleUploadedFile("a.csv", f"name,driver,uri\nz,{MODEL},{NOWHERE}".encode())
    for said in (
        capsys.readouterr().out,
        admin_client.post(f"{url}add/", fields, follow=True).text,
        admin_client.post(url, action | {"driver": driver.pk}, follow=True).text,
        admin_client.post(f"{url}import/", {"file": sheet}).text,
    ):
        assert f"No PC can install {MODEL} yet" in said


def test_long_runs_of_spaces_are_read_in_one_pass(driver):
    assert add("x", "--location", f"a{' ' * 130_000}\n\r\n b").location == "a b"
    with pytest.raises(CommandError, match="at most 255"):
        add("y", "--location", f"a{' ' * 130_000}b")
