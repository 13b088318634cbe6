from django.dispatch import Signal

# Printers were written in bulk, which sends no post_save. Sent inside the transaction, with
# querysets of those whose packages are now `stale`, and of those that have `moved` to a new device.
printers_written = Signal()
