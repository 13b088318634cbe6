"""Looks up Entra groups during a request or a command, and so retries only briefly."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from django.conf import settings
from django.core.cache import cache

from printers.models import EntraGroup
from printers.people.entra_graph import Graph, GraphError, Json, NotAllowedError, UnknownObjectError
from printers.protocol.ipp import clipped
from printers.protocol.windows.targets import entra_id_in

_RETRY_SECONDS = 5
_MAX_SUGGESTIONS = 10
_CACHE_SECONDS = 10
_HIDDEN = (
    "The group's membership is hidden, and Graph lists no members. Give WPRN's app in Entra ID the "
    "permission Member.Read.Hidden."
)


class NameNotUniqueError(GraphError):
    """Graph has answered that no group has this name, or that several have."""


def find_group(id_or_name: str) -> tuple[str, str]:
    """Return a group's ID and name, or raise GraphError. Both outcomes are cached briefly."""
    wanted = clipped(id_or_name, 256).strip()
    key = f"entra-group:{hash((wanted, *settings.ENTRA.values()))}"
    if not (answer := cache.get(key)):
        try:
            answer = _find(Graph(_RETRY_SECONDS), wanted)
        except GraphError as error:
            answer = error
        cache.set(key, answer, _CACHE_SECONDS)
    if isinstance(answer, GraphError):
        raise answer
    return answer[0], answer[1]


def _find(graph: Graph, wanted: str) -> tuple[str, str]:
    if group_id := entra_id_in(wanted):
        try:
            return group_id, name_of(graph, group_id)
        except UnknownObjectError:
            raise
        except GraphError:
            # An ID is usable without its name. If Graph keeps failing, the sync reports that.
            known = EntraGroup.objects.filter(pk=group_id).values_list("name", flat=True)
            return group_id, known.first() or ""
    if not wanted:
        raise GraphError("Enter the Entra group's name, or its object ID.")
    named = _groups(graph, f"displayName eq {_quoted(wanted)}")
    if len(named) == 1:
        return named[0]
    if named:
        ids = ", ".join(group_id for group_id, _ in named)
        raise NameNotUniqueError(
            f'Several Entra groups are named "{wanted}". Enter the ID of one: {ids}.'
        )
    near = _groups(graph, f"startswith(displayName,{_quoted(wanted[:4])})")
    hint = f" Similar names: {', '.join(name for _, name in near)}." if near else ""
    raise NameNotUniqueError(f'Entra ID has no group "{wanted}".{hint}')


def name_of(graph: Graph, group_id: str) -> str:
    found = graph.get(f"groups/{group_id}", {"$select": "displayName"})
    return clipped(str(found.get("displayName") or ""), 256)


def members_of(graph: Graph, group_id: str, fields: str) -> Iterator[Json]:
    """Yield a group's members, with those of nested groups, or raise GraphError.

    A hidden group that the app may not read must not pass for an empty one.
    """
    members = graph.items(
        f"groups/{group_id}/transitiveMembers", {"$select": fields, "$top": "999"}
    )
    try:
        first = next(members, None)
    except NotAllowedError:
        _refuse_if_hidden(graph, group_id)
        raise
    if first is None:
        _refuse_if_hidden(graph, group_id)
    else:
        yield first
        yield from members


def _refuse_if_hidden(graph: Graph, group_id: str) -> None:
    group = graph.get(f"groups/{group_id}", {"$select": "visibility"})
    if str(group.get("visibility")).lower() == "hiddenmembership":
        raise GraphError(_HIDDEN)


def _groups(graph: Graph, condition: str) -> list[tuple[str, str]]:
    found = graph.items("groups", {"$filter": condition, "$select": "id,displayName"})
    return [
        (group_id, clipped(str(each.get("displayName") or ""), 256))
        for each in islice(found, _MAX_SUGGESTIONS)
        if (group_id := entra_id_in(str(each.get("id"))))
    ]


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def groups_of_user(user_id: str, group_ids: Iterable[str]) -> list[str]:
    """Return the given groups that contain the user, directly or nested, or raise GraphError."""
    graph = Graph(_RETRY_SECONDS)
    containing = []
    for group_id in filter(entra_id_in, group_ids):
        with suppress(UnknownObjectError):
            if any(each.get("id") == user_id for each in members_of(graph, group_id, "id")):
                containing.append(group_id)
    return containing
