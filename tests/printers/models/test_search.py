"""The admin, the portal and the API find the same printers and jobs."""

import pytest
from django.utils import timezone
from knox.models import AuthToken

from printers.models import Assignment, Computer, Job, Printer

FLEET = {
    "Hall": ("Floor 2", ""),
    "Lab": ("2nd floor", ""),
    "Büro": ("floor02, east", ""),
    "Printer 2": ("Floor 1", ""),
    "Tower": ("Floor 12", "HP LaserJet 4050"),
    "Annex": ("House 2 floor 3, room 404", ""),
    "HP 1": ("Ground floor, room 9", "HP M404"),
}


@pytest.fixture
def ask(admin_client, admin_user):
    headers = {"Authorization": f"Bearer {AuthToken.objects.create(admin_user)[1]}"}

    def ask(things, query):
        """Return the IDs that the admin finds, having checked that the API finds the same."""
        page = admin_client.get(f"/admin/printers/{things}/", {"q": query})
        found = {each.pk for each in page.context["cl"].result_list}
        answer = admin_client.get(f"/api/v1/{things}s/", {"search": query}, headers=headers)
        assert {each["id"] for each in answer.json()["results"]} == found, query
        return found

    return ask


@pytest.fixture
def fleet(driver, add_printer):
    return {
        name: add_printer(
            driver, name, location=place, device_model=model, device_uri=f"socket://127.0.2.{at}"
        )
        for at, (name, (place, model)) in enumerate(FLEET.items(), 8)
    }


def in_portal(client, query):
    return {each.printer.pk for each in client.get("/printers/", {"q": query}).context["page"]}


def test_every_search_finds_the_same_printers(fleet, ask, client):
    second_floor = ["Hall", "Lab", "Büro"]
    for query, names in {
        "floor 2": second_floor,
        "FLOOR2": second_floor,
        '"floor 02"': second_floor,
        "floor 2 buro": ["Büro"],
        "floor 9": [],
        "12": ["Tower"],
        "hp 4050": ["Tower"],
        "tower 4050": ["Tower"],
        "m404": ["HP 1"],
        "acme hal": ["Hall"],
        "( [a* \\": [],
    }.items():
        wanted = {fleet[name].pk for name in names}
        assert ask("printer", query) == in_portal(client, query) == wanted, query


def test_only_staff_search_by_address(fleet, ask, client):
    assert ask("printer", "127.0.2.10") == {fleet["Büro"].pk}
    assert ask("printer", "127.0.2.1") == in_portal(client, "127.0.2.10") == set()


def test_a_bulk_action_follows_the_search(fleet, admin_client):
    fields = {"action": "pause", "select_across": 1, "index": 0, "_selected_action": 0}
    admin_client.post("/admin/printers/printer/?q=floor+2", fields)
    assert {each.name for each in Printer.objects.filter(paused=True)} == {"Hall", "Lab", "Büro"}


def test_every_search_finds_the_same_jobs(fleet, ask, queue):
    for number, name, user, address in [
        (12, "Hall", "ann", "127.0.0.1"),
        (26, "Printer 2", "CORP\\Müller", "127.0.0.12"),
        (126, "Annex", "user26", "127.0.0.126"),
    ]:
        job = Job.objects.filter(pk=queue.add(fleet[name]).pk)
        job.update(id=number, user=user, address=address)
    for query, numbers in {
        "Job 26": {26},
        "job #26": {26},
        "#26": {26},
        "26": {26, 126},
        "12": {12},
        "127.0.0.1": {12},
        "127.0.0.": {12, 26, 126},
        "floor 2": {12},
        "corp\\müller floor1": {26},
        "job " + "9" * 18: set(),
        "( [a* \\ ²": set(),
    }.items():
        assert ask("job", query) == numbers, query


def test_ordinals_letters_and_basements_are_told_apart(driver, add_printer, ask):
    places = {"P 2": "1st floor, Building A", "P 1": "2nd floor, Building B", "Cellar": "Floor -2"}
    made = {name: add_printer(driver, name, location=place).pk for name, place in places.items()}
    for query in ("floor 2", "2nd floor", "building b"):
        assert ask("printer", query) == {made["P 1"]}, query


def test_assignments_and_computers_match_numbers_whole(printer, admin_client):
    for number in (1, 12):
        Assignment.objects.create(printer=printer, kind="group", target=f"Floor {number}")
        Computer.objects.create(
            name=f"PC-{number}", name_key=f"pc-{number}", seen_at=timezone.now()
        )
    for things, query in (("assignment", "floor 1"), ("computer", "PC-1")):
        page = admin_client.get(f"/admin/printers/{things}/", {"q": query})
        assert page.context["cl"].result_count == 1
