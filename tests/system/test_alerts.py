"""From a device's fault to a mail and a webhook, and from a job to its usage, in real processes."""

import csv
from datetime import timedelta

import pytest

from printers.protocol.ipp import values
from printers.protocol.ipp.codes import Operation, Tag
from tests.support.documents import pdf
from tests.support.environment import wait_for
from tests.support.ipp_client import call
from tests.support.receivers import Webhook, mail_server

pytestmark = [pytest.mark.slow, pytest.mark.postgresql]


def test_a_server_alerts_once_across_a_restart_and_counts_pages(site, ipp_device):
    ipp_device.attributes["printer-state-reasons"] = values(Tag.KEYWORD, "media-empty-error")
    site.constants["printers.alerts.dispatching._QUIET_PERIOD"] = timedelta(seconds=0.5)
    site.constants["printers.alerts.dispatching.LOOK_SECONDS"] = 0.2
    site.import_driver()
    site.add_printers({"name": "lab", "device_uri": ipp_device.uri, "location": "Hall"})
    with Webhook() as hook, mail_server() as (mail_url, mails):
        site.run("add_alert", hook.url, "--after", 1)
        site.run("add_alert", mail_url, "--after", 1, "--location", "hall")
        site.start()
        call(site.http, f"{site.url}/printers/lab", Operation.PRINT_JOB, pdf(3))
        wait_for(lambda: hook.messages and mails)
        wait_for(lambda: site.ask("Alert.objects.filter(is_raise_sent=True).count()") == 2)
        site.stop()
        ipp_device.attributes["printer-state-reasons"] = values(Tag.KEYWORD, "none")
        site.start()
        wait_for(lambda: len(hook.messages) == len(mails) == 2)
    told = ["lab: Out of paper", "Resolved: lab: Out of paper"]
    assert hook.titles == [each["Subject"] for each in mails] == told
    assert "s3cret" not in site.log
    site.run("export_usage", "usage.csv", "--by", "printer")
    assert list(csv.reader((site.folder / "usage.csv").read_text().splitlines()))[1:] == [
        ["lab", "1", "3", "0", "0"]
    ]
