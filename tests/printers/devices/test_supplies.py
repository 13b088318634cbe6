"""Levels come from whichever protocol has them, and every interface tells how sure they are."""

import re
from datetime import timedelta

import pytest
from django.db.models import F
from django.utils import timezone

from printers.alerts import faults, messages
from printers.api.serializers import StatusSerializer
from printers.devices import observing
from printers.devices.device import Device
from printers.devices.observing import Observation
from printers.devices.statuses import record
from printers.models import DeviceStatus, Printer
from printers.protocol import ipp
from printers.protocol.device.conditions import combined_supplies
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import GroupTag, Operation, Tag
from printers.protocol.ipp.printer import Supply, supplies_of
from tests.support import ipp_client
from tests.support.polling import Rounds, described, markers, probe
from tests.support.snmp import recording, silent_agent, snmpsim

ADMIN = "/admin/printers/printer/"


@pytest.fixture(scope="module")
def agent():
    alarm = recording(level=-2, errors="1000", status=5)
    with snmpsim(public=recording(level=4), empty=recording(level=0), alarm=alarm) as port:
        yield port


@pytest.fixture
def poll(settings, driver, add_printer, ipp_device, agent):
    """Polls an IPP device that reports these supplies. By SNMP, its toner is at 4%."""
    settings.SNMP = True

    def poll(levels, **fields):
        ipp_device.attributes |= {
            "printer-state-reasons": values(Tag.KEYWORD, "none"),
            "marker-names": values(Tag.NAME, *levels),
            "marker-levels": values(Tag.INTEGER, *levels.values()),
        }
        add_printer(driver, "p", device_uri=ipp_device.uri, **{"snmp_port": agent} | fields)
        Rounds()()
        return DeviceStatus.objects.get()

    return poll


def told_by_ipp(client):
    request = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
    answer = client.post("/printers/p", request, ipp.MEDIA_TYPE).content
    return dict(supplies_of(ipp.decode([answer]).group(GroupTag.PRINTER)))


def listed(admin_client):
    cell = re.search(r'class="field-supplies">(.*?)</td>', admin_client.get(ADMIN).text, re.S)[1]
    return " ".join(re.sub("<.*?>", " ", cell).split())


def age_by(time):
    DeviceStatus.objects.update(supplies_at=F("supplies_at") - time)


@pytest.mark.parametrize("levels", [{}, {"Black toner": -2}, {"K": -3}, {"Drum": 70}])
def test_snmp_gives_the_levels_that_ipp_lacks(poll, levels, ipp_device, agent, admin_client):
    status = poll(levels)
    assert listed(admin_client) == "Low Black toner 4%"
    assert told_by_ipp(admin_client)["Black toner"] == 4
    assert dict(status.supplies) == {"Black toner": 4, "Drum": levels.get("Drum")}
    assert dict(probe(ipp_device.uri, port=agent).supplies) == dict(status.supplies)
    assert status.capabilities["sides-supported"]


def test_snmps_toner_alarm_counts_where_no_level_is_known(poll):
    assert poll({}, snmp_password="alarm").state == "stopped"


def test_levels_by_ipp_come_first(poll):
    assert poll({"Black toner": 60}).supplies == [["Black toner", 60]]


def test_no_level_is_read_if_snmp_is_turned_off(poll):
    assert poll({}, snmp_version="off").supplies == []


def test_silent_snmp_leaves_an_ipp_device_ready(poll, monkeypatch):
    monkeypatch.setattr(observing, "SNMP_ANSWER_SECONDS", 0.05)
    with silent_agent() as port:
        status = poll({"K": -2}, snmp_port=port)
    assert (status.state, status.supplies_state) == ("ready", "unknown")


def test_toner_that_is_empty_by_snmp_is_a_fault(poll):
    poll({}, snmp_password="empty")
    assert [(each.kind, each.detail) for each in faults.present_faults()] == [
        ("supply", "Out of black toner. Black toner 0%.")
    ]


def test_a_toner_that_neither_protocol_measures_stays_unknown():
    assert dict(combined_supplies([Supply("K", None)], [Supply("Drum", 50)])) == {
        "K": None,
        "Drum": 50,
    }


@pytest.mark.parametrize(
    ("levels", "hours", "state", "words"),
    [
        ({"K": 40, "Drum": None}, 0, "ok", "OK K 40%"),
        ({"K": None, "Drum": 90}, 0, "unknown", "Unknown No level for K"),
        ({"K": 80, "Cyan": None}, 0, "unknown", "Unknown No level for Cyan"),
        ({"Waste box (room left)": 90}, 0, "unknown", "Unknown No level for toner or ink"),
        ({"K": None, "Drum": 5}, 0, "low", "Low Drum 5%"),
        ({"K": 40}, 3, "unknown", "Unknown K 40% (read 3 hours ago)"),
        ({"K": 4}, 3, "low", "Low K 4% (read 3 hours ago)"),
        ({}, 0, "unknown", "Not reported"),
    ],
)
def test_the_list_and_the_api_agree(printer, admin_client, levels, hours, state, words):
    supplies = [Supply(*each) for each in levels.items()]
    record([(Device.of(printer), Observation("ready", is_report=True, supplies=supplies))])
    age_by(timedelta(hours=hours))
    assert listed(admin_client) == words
    assert StatusSerializer(DeviceStatus.objects.get()).data["supplies_state"] == state


@pytest.mark.parametrize(
    "later", [Observation("off", "Off"), Observation.of_description(described())]
)
def test_levels_that_are_no_longer_reported_show_their_age(poll, admin_client, settings, later):
    printer = poll({}).printer
    age_by(timedelta(hours=3))
    record([(Device.of(printer), later)])
    pages = ["/admin/", ADMIN, f"{ADMIN}{printer.pk}/change/", "/printers/p/"]
    texts = [admin_client.get(each).text for each in pages]
    for text in (*texts, messages.digest([Printer.objects.get()]).body):
        assert re.search(r"3\shours ago", text)
    assert told_by_ipp(admin_client).get("Black toner") is None
    settings.METRICS_TOKEN = "token"
    metrics = admin_client.get("/metrics", headers={"Authorization": "Bearer token"}).text
    assert float(re.search(r'wprn_supplies_age_seconds{printer="p"} (.*)', metrics)[1]) >= 3 * 3600


def test_known_levels_outlast_unknown_ones_only_briefly(printer):
    def see(level):
        seen = Observation.of_description(described(**markers("K", level)))
        record([(Device.of(printer), seen)])
        return DeviceStatus.objects.get().supplies

    assert see(4) == see(-2) == [["K", 4]]
    DeviceStatus.objects.update(supplies_at=timezone.now() - DeviceStatus.HOLDS_FOR)
    assert see(-2) == [["K", None]]
