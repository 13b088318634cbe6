"""Who someone is. Windows does not tell a PC its Entra ID groups, so they are read here.

`entra_graph` is the client for Microsoft Graph. `entra_syncing` copies the members of assigned
groups into the database, so that no check-in waits for Graph. `entra_finding` looks groups up.
"""
