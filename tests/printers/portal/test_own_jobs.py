"""My jobs, at an address that several people may share."""

import re

import pytest

from printers.models import Job
from printers.people.addresses import is_shared, jobs_that_show_sharing

HERE = "127.0.0.1"


@pytest.fixture
def send(queue, printer):
    return lambda user, address=HERE: queue.add(printer, requesting_user_name=user, address=address)


@pytest.mark.parametrize(
    ("names", "is_shown"),
    [
        (["ann", "ANN", r"CORP\Ann", "ann@corp.example"], True),
        (["Åsa", "åsa"], True),
        (["ann", "bob"], False),
        (["ann", ""], False),
        ([r"PC1\user", r"PC2\user"], False),
        (["ann@one.example", "ann@two.example"], False),
    ],
)
def test_jobs_are_shown_only_where_one_person_prints(send, client, names, is_shown):
    send("eve", "10.0.0.9")
    for name in names:
        send(name)
    page = client.get("/jobs/").text
    assert page.count('name="cancel"') == (len(names) if is_shown else 0)
    assert ("Front desk" in page, "Several people" in page) == (is_shown, not is_shown)


def test_a_button_from_before_the_second_name_cancels_nothing(send, client, queue):
    send("ann")
    signed = re.search(r'name="cancel" value="([^"]+)', client.get("/jobs/").text)[1]
    send("bob")
    response = client.post("/jobs/", {"cancel": signed})
    assert (response.status_code, "was not cancelled" in response.text) == (403, True)
    assert queue.stages() == ["waiting"] * 2


def test_a_test_page_is_neither_a_second_name_nor_the_visitors(send, client):
    send("ann")
    Job.objects.filter(pk=send("technician").pk).update(is_test_page=True)
    page = client.get("/jobs/").text
    assert (page.count('name="cancel"'), "ann," in page, "technician" in page) == (1, True, False)


def test_only_staff_who_may_see_jobs_are_led_to_them(send, client, staff):
    send("ann")
    send("bob")
    assert "/admin/printers/job/" not in client.get("/jobs/").text
    staff("view_job")
    assert "/admin/printers/job/" in client.get("/jobs/").text


def test_a_few_jobs_keep_an_address_known_as_shared(send):
    for name in ("dan", "carl", "bob", "ann", "ann", r"CORP\ann", "ANN"):
        send(name)
    send("eve", "10.0.0.9")
    Job.objects.exclude(pk__in=jobs_that_show_sharing()).delete()
    assert set(Job.objects.values_list("user", flat=True)) == {"ANN", r"CORP\ann", "bob"}
    assert is_shared(HERE)
