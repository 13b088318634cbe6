import logging
from datetime import timedelta

from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from printers.models import Printer
from printers.serving import journal
from wprn_site.server.logs import OneLineFormatter


def test_health_answers_under_any_host(db, files, client):
    assert client.get("/healthz", headers={"Host": "10.0.0.1"}).text == "ok\n"
    assert client.get("/printers/", headers={"Host": "10.0.0.1"}).status_code == 400


def test_metrics_need_their_token(printer, client, settings):
    assert client.get("/metrics", headers={"Authorization": "Bearer "}).status_code == 403
    settings.METRICS_TOKEN = "token"
    assert client.get("/metrics", headers={"Authorization": "Bearer wrong"}).status_code == 401
    Printer.objects.update(build_requested_at=timezone.now() - timedelta(hours=1))
    journal._write([], {("selections", "no_driver"): 3})
    text = client.get("/metrics", headers={"Authorization": "Bearer token"}).text
    samples = {
        (s.name, *s.labels.values()): s.value
        for f in text_string_to_metric_families(text)
        for s in f.samples
    }
    assert samples["wprn_selections_total", "no_driver"] == 3
    assert samples["wprn_build_backlog",] == 1
    assert samples["wprn_build_backlog_age_seconds",] >= 3600


def test_a_log_record_is_one_line():
    record = logging.makeLogRecord(
        {"msg": "a\nb\x1b", "exc_info": (ValueError, ValueError("x\ny"), None)}
    )
    assert OneLineFormatter().format(record).endswith(r"a\nb\x1b\nValueError: x\ny")
