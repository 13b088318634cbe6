"""Keeps the members of the Entra groups that assignments name."""

import logging
import re
from datetime import timedelta
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from printers.entra._finding import name_of
from printers.entra._graph import Graph, GraphError, is_set_up
from printers.models import Assignment, Computer, EntraGroup
from printers.models.printer_queryset import new_token
from printers.protocol.targets import Kind, entra_id_in

logger = logging.getLogger(__name__)

LOOK_SECONDS = 2
_EVERY, _AFTER_FAILURE = timedelta(minutes=15), timedelta(minutes=2)
_OUTDATED_AFTER, _UNUSED_KEPT_FOR = timedelta(hours=2), timedelta(days=30)
_LONGEST_WAIT_SECONDS = 300
# A group's `error` may end with a note of this form, which outlasts the syncs that follow.
_FALL = re.compile(r"It fell from ([0-9,]+) members to [0-9,]+ on ([0-9-]{10})\.$")
_FALL_SHOWN_FOR, _SMALLEST_WATCHED = timedelta(days=7), 10
# Graph fills in only the ID of a member whose kind the app may not read.
_MEMBERS = {"$select": "id,displayName,deviceId,onPremisesSecurityIdentifier", "$top": "999"}


class _Listing(NamedTuple):
    members: set[str]
    size: int
    gap: str = ""  # Why some members are missing.


def sync_due_groups() -> None:
    """Read the members of each assigned group whose turn it is."""
    if not is_set_up():
        return
    wanted, now = set(_assigned().values_list("target_key", flat=True)), timezone.now()
    if new := wanted - set(EntraGroup.objects.values_list("pk", flat=True)):
        EntraGroup.objects.bulk_create([EntraGroup(pk=each) for each in new], ignore_conflicts=True)
    unused = EntraGroup.objects.exclude(pk__in=wanted).filter(due_at__lt=now - _UNUSED_KEPT_FOR)
    if unused.exists():
        unused.delete()
    due = EntraGroup.objects.filter(pk__in=wanted, due_at__lte=timezone.now())
    # One at a time, so that throttling of one group also holds the others back.
    while group := due.order_by(F("synced_at").asc(nulls_first=True)).first():
        _sync(group)


def _assigned() -> QuerySet[Assignment]:
    return Assignment.objects.filter(kind=Kind.ENTRA)


def _sync(group: EntraGroup) -> None:
    row, former = EntraGroup.objects.filter(pk=group.pk), set(group.members.split())
    try:
        graph = Graph(_LONGEST_WAIT_SECONDS)
        name, listing = name_of(graph, group.pk), _listing(graph, group.pk, former)
    except GraphError as error:
        logger.warning("The members of the Entra group %s were not read. %s", group, error)
        resume_at = timezone.now() + timedelta(seconds=error.retry_after)
        if error.retry_after:
            EntraGroup.objects.filter(due_at__lt=resume_at).update(due_at=resume_at)
        said = f"{error} {_fall_of(group, group.member_count)}".strip()
        row.update(error=said, due_at=max(resume_at, timezone.now() + _AFTER_FAILURE))
        return
    # Nobody is dropped on the word of a list with gaps, as their PCs would lose printers.
    members = listing.members | former if listing.gap else listing.members
    fields: dict[str, Any] = {"name": name, "member_count": listing.size}
    # A list with gaps drops nobody, so it is no fall.
    fall = _fall_of(group, group.member_count if listing.gap else listing.size)
    fields["error"] = f"{listing.gap} {fall}".strip()
    fields["due_at"] = timezone.now() + _EVERY
    if not listing.gap:
        fields["synced_at"] = timezone.now()
    if members != former:
        fields |= {"members": "\n".join(sorted(members)), "revision": new_token()}
    concerned = _computers_of(members ^ former)
    with transaction.atomic():
        row.update(**fields)
        Computer.await_check_in(Q(pk__in=concerned))
        _assigned().filter(target_key=group.pk).exclude(target_name=name).update(target_name=name)


def _fall_of(group: EntraGroup, size: int) -> str:
    """Return a note if the group has lately lost over half of its members, until they return."""
    now = timezone.localdate()
    if group.member_count >= _SMALLEST_WATCHED and size * 2 < group.member_count:
        return f"It fell from {group.member_count:,} members to {size:,} on {now}."
    if (noted := _FALL.search(group.error)) and noted[2] > str(now - _FALL_SHOWN_FOR):
        return noted[0] if size * 2 < int(noted[1].replace(",", "")) else ""
    return ""


def shrunken_groups() -> list[tuple[str, str]]:
    """Return the name of each assigned group that has lately lost most members, and how many."""
    groups = EntraGroup.objects.filter(pk__in=_assigned().values("target_key")).defer("members")
    return [(str(each), noted[0]) for each in groups if (noted := _FALL.search(each.error))]


def _computers_of(members: set[str]) -> list[int]:
    """Return the keys of the PCs that are among these members, or have a user who is."""
    if not members:
        return []
    found, known = [], Computer.objects.values_list("pk", "entra_device_id", "memberships")
    for pk, device_id, memberships in known.iterator():
        users = (entra_id_in(sid) or sid.casefold() for sid, _ in memberships.get("users", []))
        if not members.isdisjoint([device_id, *users]):
            found.append(pk)
    return found


def _listing(graph: Graph, group_id: str, former: set[str]) -> _Listing:
    members, count, gap = set[str](), 0, ""
    had_sids = any(each.startswith("s-1-") for each in former)
    for item in graph.items(f"groups/{group_id}/transitiveMembers", _MEMBERS):
        kind, object_id = item.get("@odata.type"), entra_id_in(str(item.get("id")))
        if not kind or not object_id:
            raise GraphError("Microsoft Graph listed a member without its kind or ID.")
        if kind == "#microsoft.graph.device":
            # A PC knows its deviceId, which is not the ID of its object in the directory.
            if not (device_id := entra_id_in(str(item.get("deviceId")))):
                gap = "Its devices cannot be read. Give the app the permission Device.Read.All."
                continue
            members.add(device_id)
        elif kind == "#microsoft.graph.user":
            # On a PC in an Active Directory domain, a user is known only by that domain's SID.
            sid = str(item.get("onPremisesSecurityIdentifier") or "").casefold()
            members.update([object_id, *sid.split()[:1]])
            if had_sids and not item.get("displayName"):
                gap = "Its users can no longer be read. Give the app the permission User.Read.All."
        else:
            continue
        count += 1
    return _Listing(members, count, gap)


def troubled_groups() -> list[tuple[str, str]]:
    """Return the name and the trouble of each assigned group whose members may be out of date."""
    long_ago, troubles = timezone.now() - _OUTDATED_AFTER, {}
    known = EntraGroup.objects.defer("members").in_bulk()
    for assignment in _assigned():
        group = known.get(assignment.target_key) or EntraGroup()
        if not is_set_up():
            trouble = "Entra ID is no longer set up on this server."
        elif error := _FALL.sub("", group.error).strip():
            trouble = error
        elif (group.synced_at or assignment.changed_at) < long_ago:
            trouble = "Its members have not been read for hours. Check that `wprn serve` runs."
        else:
            continue
        troubles[assignment.target_key] = assignment.target_name or assignment.target, trouble
    return list(troubles.values())
