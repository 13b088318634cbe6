"""Sends alerts about printers' faults to their recipients, through the Apprise library.

    faults ─► tracking ─► Alert rows ─► dispatching ─► messages ─► sending ─► Apprise

`faults` reads the present faults from the rows of devices, jobs, printers and PCs. `tracking`
keeps an Alert row for each recipient and fault, so no alert is lost when the server restarts or a
receiving service fails.
"""
