"""Sends alerts about printers' faults to their recipients, through the Apprise library.

    _faults ─► _tracking ─► Alert rows ─► _dispatching ─► _messages ─► _sending ─► Apprise

`_faults` reads the present faults from the rows of devices, jobs, printers and PCs. `_tracking`
keeps an Alert row for each recipient and fault, so no alert is lost when the server restarts or a
receiving service fails. `_deletions` ends the alerts of printers that are deleted.
"""
