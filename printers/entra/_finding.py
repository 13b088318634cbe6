"""Asks Graph on behalf of someone who waits for the answer."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

from django.conf import settings
from django.core.cache import cache

from printers.entra._graph import Graph, GraphError, MissingError
from printers.models import EntraGroup
from printers.protocol.ipp import clipped
from printers.protocol.targets import entra_id_in

_LONGEST_WAIT_SECONDS = 5
_SUGGESTIONS = 10
_REMEMBERED_SECONDS = 10


def find_group(id_or_name: str) -> tuple[str, str]:
    """Return a group's ID and name, or raise GraphError with what to do."""
    wanted = clipped(id_or_name, 256).strip()
    key = f"entra-group:{hash((wanted, *settings.ENTRA.values()))}"
    if not (answer := cache.get(key)):
        try:
            answer = _find(Graph(_LONGEST_WAIT_SECONDS), wanted)
        except GraphError as error:
            answer = str(error)
        cache.set(key, answer, _REMEMBERED_SECONDS)
    if isinstance(answer, str):
        raise GraphError(answer)
    return answer[0], answer[1]


def _find(graph: Graph, wanted: str) -> tuple[str, str]:
    if group_id := entra_id_in(wanted):
        try:
            return group_id, name_of(graph, group_id)
        except MissingError:
            raise
        except GraphError:  # An ID needs no looking up. The sync reports the fault if it lasts.
            known = EntraGroup.objects.filter(pk=group_id).values_list("name", flat=True)
            return group_id, known.first() or ""
    if not wanted:
        raise GraphError("Enter the Entra group's name, or its object ID.")
    named = _groups(graph, f"displayName eq {_quoted(wanted)}")
    if len(named) == 1:
        return named[0]
    if named:
        ids = ", ".join(group_id for group_id, _ in named)
        raise GraphError(f'Several Entra groups are named "{wanted}". Enter one\'s ID: {ids}.')
    near = _groups(graph, f"startswith(displayName,{_quoted(wanted[:4])})")
    hint = f" Names that start alike: {', '.join(name for _, name in near)}." if near else ""
    raise GraphError(f'Entra ID has no group "{wanted}".{hint}')


def name_of(graph: Graph, group_id: str) -> str:
    found = graph.get(f"groups/{group_id}", {"$select": "displayName"})
    return clipped(str(found.get("displayName") or ""), 256)


def _groups(graph: Graph, condition: str) -> list[tuple[str, str]]:
    found = graph.items("groups", {"$filter": condition, "$select": "id,displayName"})
    return [
        (group_id, clipped(str(each.get("displayName") or ""), 256))
        for each in islice(found, _SUGGESTIONS)
        if (group_id := entra_id_in(str(each.get("id"))))
    ]


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def groups_of_user(user_id: str, group_ids: Iterable[str]) -> list[str]:
    """Return those of these groups that hold the user, directly or nested. Raise GraphError."""
    graph, holding = Graph(_LONGEST_WAIT_SECONDS), []
    for group_id in filter(entra_id_in, group_ids):
        with suppress(MissingError):
            path, query = f"groups/{group_id}/transitiveMembers", {"$select": "id", "$top": "999"}
            if any(each.get("id") == user_id for each in graph.items(path, query)):
                holding.append(group_id)
    return holding
