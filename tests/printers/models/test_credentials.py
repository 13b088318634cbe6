"""A password in a device address is stored apart, never shown, and kept only for its host."""

import pytest
from django.core.management import CommandError, call_command

from printers.models import Printer
from tests.support.packages import MODEL

ADD = "/admin/printers/printer/add/"


@pytest.fixture
def post(driver, admin_client):
    fields = {"name": "x", "driver": driver.pk}
    fields |= {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
    return lambda url=ADD, **changes: admin_client.post(url, fields | changes)


def stored():
    printer = Printer.objects.get()
    return printer.device.user, printer.device.host, printer.device_password


@pytest.mark.parametrize(
    ("uri", "password"),
    [
        ("ipps://print@corp.example@127.0.0.1/q", "s3c@r:t"),
        ("ipps://print%40corp.example@127.0.0.1/q", "s3c@r:t"),
        ("ipps://print@corp.example:old@127.0.0.1/q", "s3c@r:t"),
        ("ipps://print@corp.example:s3c@r:t@127.0.0.1/q", ""),
    ],
)
def test_a_user_name_may_hold_an_at_sign(post, uri, password):
    post(device_uri=uri, new_password=password)
    assert stored() == ("print@corp.example", "127.0.0.1", "s3c@r:t")


@pytest.mark.parametrize(
    "uri",
    [
        "ipps://print@corp.example:s3cret@127.0.0.1/q",
        "ipps://print@corp.example:12/s3cret@127.0.0.1/q",
        "ipps://u:a@b/s3cret@127.0.0.1/q",
        "ipps://u:s3cret#@127.0.0.1/q",
        "ipps://:s3cret@127.0.0.1/q",
        "smb://u:s3cret@127.0.0.1/q",
        "u:s3cret://x@127.0.0.1",
        "u:s3cret@127.0.0.1",
    ],
)
def test_a_form_with_errors_shows_no_password(post, uri):
    page = post(name="a,b", device_uri=uri).text
    assert "127.0.0.1" in page
    assert "s3cret" not in page


@pytest.mark.parametrize(
    ("uri", "said"),
    [
        ("ipps://a@b:12/x@127.0.0.1/q", "%2F"),
        (f"ipps://u:{'x' * 256}@127.0.0.1/q", "up to 255"),
        ("ipps://u:%00@127.0.0.1/q", "no null character"),
    ],
)
def test_a_password_that_would_be_saved_wrongly_is_refused(driver, uri, said):
    with pytest.raises(CommandError, match=said):
        call_command("add_printer", "x", "--driver", MODEL, "--device-uri", uri)


def test_a_stored_queue_with_an_at_sign_can_still_be_edited(driver, post, admin_client):
    uri = "ipp://u@127.0.0.1:631/printers/a@b"
    printer = Printer.objects.create(name="x", driver=driver, device_uri=uri, device_password="p")
    url = f"/admin/printers/printer/{printer.pk}/change/"
    assert f'value="{uri}"' in admin_client.get(url).text
    assert post(url, device_uri=uri, location="Hall").status_code == 302


def saved(**fields):
    printer = Printer.objects.get()
    for name, value in fields.items():
        setattr(printer, name, value)
    printer.save(update_fields=fields)


@pytest.mark.parametrize("write", [saved, lambda **fields: Printer.objects.update(**fields)])
def test_every_way_of_writing_keeps_a_password_apart_and_with_its_device(printer, write):
    write(device_uri="ipps://u:s3cret@127.0.0.1/q")
    assert Printer.objects.get().device_uri == "ipps://u@127.0.0.1/q"
    write(device_uri="ipps://u@127.0.0.1/other")
    assert stored() == ("u", "127.0.0.1", "s3cret")
    write(device_uri="ipps://u@127.0.0.2/q")
    assert stored() == ("u", "127.0.0.2", "")


def test_an_import_may_give_the_same_password_for_a_new_host(printer, tmp_path):
    for host in ("127.0.0.1", "127.0.0.2"):
        (tmp_path / "a.csv").write_text(f"name,uri\n{printer},ipps://u:s3cret@{host}/q")
        call_command("import_printers", tmp_path / "a.csv")
        assert stored() == ("u", host, "s3cret")
