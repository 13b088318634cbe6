"""Copies the members of assigned Entra groups from Microsoft Graph into the database."""

import logging
import re
from datetime import timedelta
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from printers.models import Assignment, Computer, EntraGroup
from printers.models.printer_queryset import new_token
from printers.people.entra_finding import members_of, name_of
from printers.people.entra_graph import Graph, GraphError, is_set_up
from printers.protocol.windows.targets import Kind, entra_id_in

logger = logging.getLogger(__name__)

LOOK_SECONDS = 2  # How often the background loop calls `sync_due_groups`.
_SYNC_INTERVAL = timedelta(minutes=15)
_RETRY_INTERVAL = timedelta(minutes=2)
_OUTDATED_AFTER = timedelta(hours=2)
_UNUSED_KEPT_FOR = timedelta(days=30)
_RETRY_SECONDS = 300
# When a group loses most of its members, a note of this form is stored at the end of its `error`.
# Later syncs parse the note to carry it on, so its wording must not change.
_SHRINK_NOTE = re.compile(r"It fell from ([0-9,]+) members to [0-9,]+ on ([0-9-]{10})\.$")
_SHRINK_NOTE_KEPT_FOR = timedelta(days=7)
_SHRINK_NOTE_MIN_MEMBERS = 10
# If the app lacks the permission to read users or devices, Graph gives only their IDs.
_MEMBER_FIELDS = "id,displayName,deviceId,onPremisesSecurityIdentifier"
_DEVICES_UNREADABLE = (
    "The group's devices cannot be read. Give WPRN's app in Entra ID the permission "
    "Device.Read.All."
)
_USERS_UNREADABLE = (
    "The group's users can no longer be read. Give WPRN's app in Entra ID the permission "
    "User.Read.All."
)
_USERS_MISSED = (
    "The group's users are missed on PCs in an Active Directory domain. Give WPRN's app in Entra "
    "ID the permission User.Read.All."
)


class _Listing(NamedTuple):
    members: set[str]
    size: int
    gap: str = ""  # Why some members could not be read. It is empty if the list is complete.
    lacks_sids: bool = False  # The users came with only their object IDs.


def sync_due_groups() -> None:
    """Read the members of each assigned group that is due, and delete long unassigned groups."""
    if not is_set_up():
        return
    wanted = set(_assigned().values_list("target_key", flat=True))
    now = timezone.now()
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
    """Store the group's members, or else the error, and schedule the next sync."""
    row = EntraGroup.objects.filter(pk=group.pk)
    former = set(group.members.split())
    try:
        graph = Graph(_RETRY_SECONDS)
        name = name_of(graph, group.pk)
        _assigned().filter(target_key=group.pk).exclude(target_name=name).update(target_name=name)
        listing = _read_members(graph, group.pk, former)
    except GraphError as error:
        logger.warning("The members of the Entra group %s were not read. %s", group, error)
        resume_at = timezone.now() + timedelta(seconds=error.retry_after)
        if error.retry_after:
            EntraGroup.objects.filter(due_at__lt=resume_at).update(due_at=resume_at)
        message = f"{error} {_shrink_note(group, group.member_count)}".strip()
        row.update(error=message, due_at=max(resume_at, timezone.now() + _RETRY_INTERVAL))
        return
    # An incomplete list removes no members, because their PCs would lose printers.
    members = listing.members | former if listing.gap else listing.members
    fields: dict[str, Any] = {"name": name, "member_count": listing.size}
    # As an incomplete list removes no members, it does not count as the group shrinking.
    note = _shrink_note(group, group.member_count if listing.gap else listing.size)
    missed = _USERS_MISSED if listing.lacks_sids and _may_have_domain_pcs() else ""
    fields["error"] = f"{listing.gap or missed} {note}".strip()
    fields["due_at"] = timezone.now() + _SYNC_INTERVAL
    if not listing.gap:
        fields["synced_at"] = timezone.now()
    if members != former:
        fields |= {"members": "\n".join(sorted(members)), "revision": new_token()}
    affected = _computers_of(members ^ former)
    with transaction.atomic():
        row.update(**fields)
        Computer.await_check_in(Q(pk__in=affected))


def _may_have_domain_pcs() -> bool:
    return not Computer.objects.exists() or Computer.objects.exclude(dn="").exists()


def _shrink_note(group: EntraGroup, size: int) -> str:
    """Return a note if the group has lost over half of its members, or else "".

    An earlier note is repeated for a week, or until half of the former number is reached again.
    """
    today = timezone.localdate()
    if group.member_count >= _SHRINK_NOTE_MIN_MEMBERS and size * 2 < group.member_count:
        return f"It fell from {group.member_count:,} members to {size:,} on {today}."
    earlier = _SHRINK_NOTE.search(group.error)
    if not earlier:
        return ""
    former_size = int(earlier[1].replace(",", ""))
    is_recent = earlier[2] > str(today - _SHRINK_NOTE_KEPT_FOR)
    return earlier[0] if is_recent and size * 2 < former_size else ""


def shrunken_groups() -> list[tuple[str, str]]:
    """Return the name and the note of each assigned group that has lately lost most members."""
    groups = EntraGroup.objects.filter(pk__in=_assigned().values("target_key")).defer("members")
    return [(str(each), noted[0]) for each in groups if (noted := _SHRINK_NOTE.search(each.error))]


def _computers_of(members: set[str]) -> list[int]:
    """Return the primary keys of the PCs that are among these members, or have a user who is."""
    if not members:
        return []
    found = []
    known = Computer.objects.values_list("pk", "entra_device_id", "memberships")
    for pk, device_id, memberships in known.iterator():
        users = (entra_id_in(sid) or sid.casefold() for sid, _ in memberships.get("users", []))
        if not members.isdisjoint([device_id, *users]):
            found.append(pk)
    return found


def _read_members(graph: Graph, group_id: str, former: set[str]) -> _Listing:
    """List the group's users and devices, including those of nested groups."""
    members: set[str] = set()
    count = 0
    gap = ""
    lacks_sids = False
    had_sids = any(each.startswith("s-1-") for each in former)
    for item in members_of(graph, group_id, _MEMBER_FIELDS):
        kind = item.get("@odata.type")
        object_id = entra_id_in(str(item.get("id")))
        if not kind or not object_id:
            raise GraphError("Microsoft Graph listed a member without its type or ID.")
        if kind == "#microsoft.graph.device":
            # A PC knows its deviceId, which is not the ID of its object in the directory.
            if not (device_id := entra_id_in(str(item.get("deviceId")))):
                gap = _DEVICES_UNREADABLE
                continue
            members.add(device_id)
        elif kind == "#microsoft.graph.user":
            # On a PC in an Active Directory domain, a user is known only by that domain's SID.
            sid = str(item.get("onPremisesSecurityIdentifier") or "").casefold()
            members.update([object_id, *sid.split()[:1]])
            lacks_sids |= not item.get("displayName")
            if had_sids and lacks_sids:
                gap = _USERS_UNREADABLE
        else:
            continue
        count += 1
    return _Listing(members, count, gap, lacks_sids)


def troubled_groups() -> list[tuple[str, str]]:
    """Return the name and the trouble of each assigned group whose members may be out of date."""
    long_ago = timezone.now() - _OUTDATED_AFTER
    troubles = {}
    known = EntraGroup.objects.defer("members").in_bulk()
    for assignment in _assigned():
        group = known.get(assignment.target_key) or EntraGroup()
        if not is_set_up():
            trouble = "Entra ID is no longer set up on this server."
        elif error := _SHRINK_NOTE.sub("", group.error).strip():
            trouble = error
        elif (group.synced_at or assignment.changed_at) < long_ago:
            trouble = (
                "The members have not been read for hours. Check that `wprn serve` is running."
            )
        else:
            continue
        troubles[assignment.target_key] = assignment.target_name or assignment.target, trouble
    return list(troubles.values())
