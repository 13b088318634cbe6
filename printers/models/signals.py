"""Signals by which a write reaches the packages above it. `printers.receivers` answers them.

Each is sent inside the write's transaction.
"""

from django.dispatch import Signal

# Printers were added or edited, in whatever way. `write` is a `PrinterWrite`.
printers_written = Signal()

# The driver downloads of these `printers` are out of date, although their own rows are unchanged.
downloads_outdated = Signal()

# What is known about the devices of these `printers` has changed.
devices_changed = Signal()


# The database was restored from a backup. `still_waiting` has the IDs of the jobs that are known
# not to have been sent since, and `stored` the names of the documents that are in storage.
database_restored = Signal()
