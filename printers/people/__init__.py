"""Reads the members of Entra ID groups, because Windows does not tell a PC its Entra groups.

`_graph` is the client for Microsoft Graph. `_syncing` copies the members of assigned groups into
the database, so that no check-in waits for Graph. `_finding` looks groups up for staff.
"""
