"""Writing printers in bulk has the same side effects as saving each one."""

from django.db.models import Value
from django.db.models.functions import Concat
from django.utils import timezone
from django_tasks_db.models import DBTaskResult

from printers.models import DeviceStatus, Printer
from tests.support.site import NOWHERE


def test_an_update_is_noticed_and_builds_only_what_it_outdates(printer, served):
    served(printer)
    before = Printer.objects.get().revision
    assert Printer.objects.filter(paused=False).update(paused=True) == 1
    assert Printer.objects.get().revision != before
    assert Printer.objects.get().build_state == "ready"
    Printer.objects.filter(paper="").update(paper="A3")
    assert Printer.objects.get().build_state == "queued"


def test_an_update_renames_and_is_found_by_searching(printer, client):
    Printer.objects.update(name=Concat("name", Value(" Ü")), location="Annex")
    assert Printer.objects.named("front DESK ü").exists()
    assert "Front desk Ü" in client.get("/printers/?q=annex").text


def test_an_update_forgets_the_state_of_a_former_device_only(printer):
    DeviceStatus.objects.create(printer=printer, state="off", checked_at=timezone.now())
    Printer.objects.update(device_uri=NOWHERE)
    assert DeviceStatus.objects.exists()
    printer.device_uri = "socket://127.0.0.2"
    Printer.objects.bulk_update([printer], ["device_uri"])
    assert not DeviceStatus.objects.exists()


def test_printers_created_in_bulk_have_keys_and_a_task(driver):
    Printer.objects.bulk_create(Printer(name=n, driver=driver, device_uri=NOWHERE) for n in "AB")
    assert Printer.objects.named("b").exists()
    assert DBTaskResult.objects.ready().count() == 1
