import re

import pytest
from django.contrib.auth.models import Group

from wprn_site.access.groups import GROUPS


def test_logins_are_throttled_by_user_and_address(admin_user, client):
    def log_in(password, address="10.0.0.1"):
        fields = {"username": admin_user.username, "password": password}
        return client.post("/admin/login/", fields, REMOTE_ADDR=address).status_code

    assert [log_in("wrong") for _ in range(5)] == [200, 200, 200, 200, 429]
    assert (log_in("password"), log_in("password", "10.0.0.2")) == (429, 302)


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
