import io
import json

import pytest
from django.core.management import call_command
from django.db import transaction

from printers.agent import fleet
from printers.devices import observing, statuses
from printers.devices.device import Device
from printers.devices.transports import raw
from printers.jobs import attempt, documents, lane, limits, operations, pacing, sender
from printers.models import AgentKey, Printer
from printers.protocol.documents.formats import RAW
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.serving import agent
from tests.support.driverless import A4, LETTER
from tests.support.environment import program
from tests.support.queue import Queue


@pytest.fixture
def run(driver, tmp_path):
    """Imports a list of printers, and returns what the command says."""

    def run(data, *flags):
        (path := tmp_path / "in.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        call_command("import_printers", path, *flags, stdout=(out := io.StringIO()))
        return out.getvalue()

    return run


@pytest.fixture
def queue(db, files, client, monkeypatch):
    """Its waits are short, and what would follow a commit or run in a thread happens at once."""
    for module, name, value in (
        (transaction, "on_commit", lambda work: work()),
        (documents, "in_background", lambda work, *arguments: work(*arguments)),
        (limits, "_estimates", {}),
        (sender, "SCAN_SECONDS", 0.02),
        (sender, "_SCAN_SHARE", 1),
        (operations, "_WAIT_SECONDS", 0),  # No sender can run while a step of a test waits.
        (pacing, "_BUSY_PAUSES", (0.02, 0.1)),
        (pacing, "_FAULT_PAUSES", (0.02, 0.1)),
        (pacing, "_DOUBT_PAUSES", (0.02, 0.1)),
        (pacing, "_UNDECIDED_SECONDS", 0.3),
        (pacing, "_BROKEN_PAUSE", 0.01),
        (lane, "SKIP_SECONDS", 0.1),
        (raw, "_HOLD_SECONDS", 0.6),
        (raw, "_KNOCK_SECONDS", 0.3),
        (attempt, "_BRIEF_CONFIRM_SECONDS", 0.1),
    ):
        monkeypatch.setattr(module, name, value)
    return Queue(client, files)


@pytest.fixture
def snmp_on(settings):
    """A test that uses this must give each device the port of its own SNMP agent."""
    settings.SNMP = True


@pytest.fixture
def connect(driver, add_printer):
    """Adds a printer for a device."""
    names = (f"p{number}" for number in range(100))
    return lambda device, **fields: add_printer(
        driver, next(names), device_uri=device.uri, **fields
    )


@pytest.fixture
def check_in(client, db, monkeypatch):
    monkeypatch.setattr(fleet, "_FRESH_SECONDS", 0)
    monkeypatch.setattr(agent, "_allowance", agent.Allowance())
    monkeypatch.setattr(agent, "_cache", fleet.FleetCache())
    token = AgentKey.generate().token

    def check_in(body=None, token=token, address="127.0.0.1", **sent):
        body = body or json.dumps({"Name": "PC-1", "Architecture": "amd64"} | sent)
        headers = {"Authorization": f"Bearer {token}"}
        return client.post(
            "/agent/check-in", body, "application/json", headers=headers, REMOTE_ADDR=address
        )

    return check_in


@pytest.fixture
def tools(monkeypatch):
    for name in ("bwrap", "gs", "pdftops"):
        program(name)
    monkeypatch.setattr("printers.devices.transports.raw._HOLD_SECONDS", 0)


@pytest.fixture
def old(add_printer, socket_device):
    """Return a function that adds a driverless printer for a PostScript device on a socket."""

    def old(driver=None, name="old", **fields):
        usual = {"language": "postscript", "can_color": "yes", "can_duplex": "yes"}
        return add_printer(driver, name, device_uri=socket_device.uri, **usual | fields)

    socket_device.documents = []
    return old


@pytest.fixture
def modern(add_printer, ipp_device):
    """Return a function that adds a driverless printer for an IPP device."""

    def modern(formats, more=(), is_polled=True, **fields):
        ipp_device.attributes |= {
            "document-format-supported": values(Tag.MEDIA_TYPE, RAW, *formats),
            "color-supported": values(Tag.BOOLEAN, True),
            "media-supported": values(Tag.KEYWORD, LETTER, A4),
            "media-default": values(Tag.KEYWORD, LETTER),
            "print-color-mode-supported": values(Tag.KEYWORD, "color", "monochrome"),
            **dict(more),
        }
        printer = add_printer(None, "modern", device_uri=ipp_device.uri, **fields)
        if is_polled:
            seen = observing.Observation.of_description(
                Group(GroupTag.PRINTER, ipp_device.attributes)
            )
            statuses.record([(Device.of(printer), seen)])
        return Printer.objects.get(pk=printer.pk)

    ipp_device.documents = []
    return modern
