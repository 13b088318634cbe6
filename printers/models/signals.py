"""Signals for changes that send no post_save, such as a queryset's `update`."""

from django.dispatch import Signal

# Printers, or the data that their driver downloads are made from, have changed. This is sent inside
# the transaction, with two querysets: `stale` has the printers whose driver downloads are out of
# date, and `moved` has the printers that were given a new device.
printers_written = Signal()

# These `printers` may have been paused, resumed, held or released.
printers_switched = Signal()

# The allowed networks of these `printers` have changed.
networks_changed = Signal()

# These `printers` are about to be updated in a way that the agent must apply on PCs.
agent_fields_changing = Signal()
