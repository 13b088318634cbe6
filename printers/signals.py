from django.dispatch import Signal

# Printers, or what they are built from, changed with no post_save. Sent inside the transaction,
# with querysets of those whose packages are now `stale`, and of those `moved` to a new device.
printers_written = Signal()

# These `printers` may have been paused, resumed, held or released with no post_save.
printers_switched = Signal()

# The allowed networks of these `printers` have changed with no post_save.
networks_changed = Signal()
