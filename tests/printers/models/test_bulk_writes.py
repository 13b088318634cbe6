"""Writing printers in bulk has the same side effects as saving each one."""

from unittest.mock import ANY
from uuid import uuid4

import pytest
from django.db.models import Value
from django.db.models.functions import Concat
from django.utils import timezone
from django_tasks_db.models import DBTaskResult

from printers.models import DeviceStatus, Printer
from printers.models.signals import printers_written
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


def by_save(printer, **values):
    for name, value in values.items():
        setattr(printer, name, value)
    printer.save()


def by_save_of_fields(printer, **values):
    for name, value in values.items():
        setattr(printer, name, value)
    printer.save(update_fields=values)


def by_update(printer, **values):
    Printer.objects.filter(name=printer.name).update(**values)


def by_bulk_update(printer, **values):
    for name, value in values.items():
        setattr(printer, name, value)
    Printer.objects.bulk_update([printer], values)


def by_update_each(printer, **values):
    for name, value in values.items():
        setattr(printer, name, value)
    Printer.objects.update_each([printer], values)


@pytest.fixture
def writes(printer):
    seen = []

    def listen(write, **kwargs):
        seen.append(write)

    printers_written.connect(listen)
    yield seen
    printers_written.disconnect(listen)


@pytest.mark.parametrize(
    "write", [by_save, by_save_of_fields, by_update, by_bulk_update, by_update_each]
)
def test_every_way_of_writing_has_the_same_effects(write, printer, served, writes):
    served(printer)
    DeviceStatus.objects.create(printer=printer, state="off", checked_at=timezone.now())
    Printer.objects.update(device_model="Old model")
    printer.refresh_from_db()
    revision = printer.revision
    write(printer, name="Hall", device_uri="127.0.0.2", paused=True, location="")
    (announced,) = writes
    assert announced.changes == {
        printer.pk: {
            "name": ("Front desk", "Hall"),
            "name_key": ("front desk", "hall"),
            "search_text": (ANY, ANY),
            "device_uri": (NOWHERE, "socket://127.0.0.2:9100"),
            "paused": (False, True),
        }
    }
    stored = Printer.objects.get()
    assert (stored.build_state, stored.device_model) == ("queued", "")
    assert stored.revision != revision
    assert not DeviceStatus.objects.exists()
    assert [each.name_key for each in stored.former_names.all()] == ["front desk"]
    assert [each.state for each in stored.events.all()] == ["paused"]


def test_a_pause_is_an_event_even_if_the_same_update_queues_a_build(printer):
    Printer.objects.update(paused=True, paper="A3")
    assert [each.state for each in printer.events.all()] == ["paused"]


def test_a_printer_that_is_created_paused_has_an_event(driver):
    Printer.objects.create(name="A", driver=driver, device_uri=NOWHERE, paused=True)
    Printer.objects.bulk_create([Printer(name="B", driver=driver, device_uri=NOWHERE, paused=True)])
    assert [[each.state for each in p.events.all()] for p in Printer.objects.all()] == [
        ["paused"]
    ] * 2


def test_saving_twice_does_not_bring_back_what_the_former_device_reported(printer):
    Printer.objects.update(device_model="Old model")
    printer.refresh_from_db()
    by_save(printer, device_uri="127.0.0.2")
    printer.save()
    assert Printer.objects.get().device_model == ""


def test_a_copy_of_a_ready_printer_is_built(printer, served):
    served(printer)
    by_save(copy := Printer.objects.get(), pk=None, name="Copy", uuid=uuid4())
    assert Printer.objects.get(pk=copy.pk).build_state == "queued"
