"""Knows the members of Entra ID groups, which Windows does not tell a PC.

`_graph` asks Microsoft Graph. `_syncing` keeps the members of assigned groups in the database, from
which check-ins read them, so no check-in waits for Graph. `_finding` looks groups up for staff.
"""

from printers.entra._finding import find_group, groups_of_user
from printers.entra._graph import GraphError, is_set_up
from printers.entra._syncing import LOOK_SECONDS, shrunken_groups, sync_due_groups, troubled_groups

__all__ = [
    "LOOK_SECONDS",
    "GraphError",
    "find_group",
    "groups_of_user",
    "is_set_up",
    "shrunken_groups",
    "sync_due_groups",
    "troubled_groups",
]
