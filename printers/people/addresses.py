"""Whether one person prints from an address, or several do, as on a terminal server."""

from collections import defaultdict
from collections.abc import Iterable

from django.db.models import Max

from printers.models import Job


def is_shared(address: str) -> bool:
    """Return whether the job history has several people's names from this address.

    A test page does not count, because its name is the login of whoever sent it from the admin.
    """
    jobs = Job.objects.filter(address=address, is_test_page=False)
    return _are_several(jobs.order_by().values_list("user", flat=True).distinct())


def _are_several(names: Iterable[str]) -> bool:
    """Return whether the names may be several people's. PC1\\ann and PC2\\ann are two people."""
    accounts, domains, realms = set(), set(), set()
    for name in names:
        domain, _, rest = name.casefold().rpartition("\\")
        account, _, realm = rest.partition("@")
        accounts.add(account)
        domains.add(domain)
        realms.add(realm)
    return max(len(accounts), len(domains - {""}), len(realms - {""})) > 1


def jobs_that_show_sharing() -> set[int]:
    """Return the IDs of the jobs that `is_shared` needs, which are a few for each shared address.

    These must stay when a busy printer's history is cut short. Otherwise one person's jobs could
    push out everyone else's, and would then be shown to all who share the address.
    """
    jobs = Job.objects.filter(is_test_page=False).exclude(address="")
    latest = jobs.values_list("address", "user").annotate(job=Max("pk")).order_by("-job")
    by_address: dict[str, dict[str, int]] = defaultdict(dict)
    for address, user, job in latest:
        if not _are_several(by_address[address]):
            by_address[address].setdefault(user.casefold(), job)
    return {job for each in by_address.values() if _are_several(each) for job in each.values()}
