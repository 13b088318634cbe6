import logging
import re
from datetime import timedelta

import pytest
from django.contrib.auth.models import Group
from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from printers.endpoints import journal
from printers.models import Printer, Selection
from wprn_site import environment
from wprn_site.groups import GROUPS
from wprn_site.logs import OneLineFormatter


def test_health_answers_under_any_host(db, client):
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


def test_the_request_log_is_bounded(db, monkeypatch):
    monkeypatch.setattr(Selection, "KEPT", 3)
    journal._write(
        [journal.Line(timezone.now(), str(n), "p", "", "", "served", "") for n in range(5)], {}
    )
    assert [each.address for each in Selection.objects.all()] == ["4", "3", "2"]


def test_logins_are_throttled_by_user_and_address(admin_user, client):
    def log_in(password, address="10.0.0.1"):
        fields = {"username": admin_user.username, "password": password}
        return client.post("/admin/login/", fields, REMOTE_ADDR=address).status_code

    assert [log_in("wrong") for _ in range(5)] == [200, 200, 200, 200, 429]
    assert (log_in("password"), log_in("password", "10.0.0.2")) == (429, 302)


def test_pages_have_a_content_security_policy(db, client):
    for url in ("/printers/", "/admin/login/"):
        assert "default-src 'self'" in client.get(url)["Content-Security-Policy"]


def test_the_ready_made_groups_have_all_their_permissions(db):
    found = {g.name: {each.codename for each in g.permissions.all()} for g in Group.objects.all()}
    assert found == {name: set(codenames) for name, codenames in GROUPS.items()}


@pytest.mark.parametrize("group", GROUPS)
def test_each_group_can_open_every_page_that_it_is_shown(printer, client, django_user_model, group):
    user = django_user_model.objects.create(username="staff", is_staff=True)
    user.groups.add(Group.objects.get(name=group))
    client.force_login(user)
    urls, skipped = ["/admin/"], ("logout", "bundle", "publishing")
    for url in urls:
        response = client.get(url)
        assert response.status_code == 200, url
        links = re.findall(r'href="(/admin/[^"?]*)', response.text)
        urls += [
            each
            for each in dict.fromkeys(links)
            if each not in urls and not any(s in each for s in skipped)
        ]
    own = "usage/" if group == "Usage viewers" else f"printer/{printer.pk}/change/"
    assert f"/admin/printers/{own}" in urls


def test_the_first_page_names_what_needs_attention(printer, upload, admin_client, settings):
    settings.BASE_URLS = ["http://localhost:8631"]
    upload(version="2.0")
    Printer.objects.update(build_state="failed", build_error="The disk is full.")
    page = admin_client.get("/admin/").text
    for said in (
        "cannot reach http://localhost:8631",
        "The disk is full.",
        "be published: 1",
        "findings: 2",
    ):
        assert said in page


def test_a_log_record_is_one_line():
    record = logging.makeLogRecord(
        {"msg": "a\nb\x1b", "exc_info": (ValueError, ValueError("x\ny"), None)}
    )
    assert OneLineFormatter().format(record).endswith(r"a\nb\x1b\nValueError: x\ny")


def test_a_secret_can_come_from_a_file(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("s3cret\n")
    monkeypatch.setenv("WPRN_METRICS_TOKEN_FILE", str(tmp_path / "secret"))
    assert environment.read("WPRN_METRICS_TOKEN", str) == "s3cret"


def test_base_urls_are_normalised():
    assert environment.base_urls(" HTTP://A:80/, https://[::1]:8443,http://a") == [
        "http://a",
        "https://[::1]:8443",
    ]
