"""Reads the members of Entra ID groups, because Windows does not tell a PC its Entra groups.

`_graph` is the client for Microsoft Graph. `_syncing` copies the members of assigned groups into
the database, so that no check-in waits for Graph. `_finding` looks groups up for staff.
"""

from printers.entra._finding import NameNotUniqueError, find_group, groups_of_user
from printers.entra._graph import GraphError, is_set_up
from printers.entra._syncing import LOOK_SECONDS, shrunken_groups, sync_due_groups, troubled_groups

__all__ = [
    "LOOK_SECONDS",
    "GraphError",
    "NameNotUniqueError",
    "find_group",
    "groups_of_user",
    "is_set_up",
    "shrunken_groups",
    "sync_due_groups",
    "troubled_groups",
]
