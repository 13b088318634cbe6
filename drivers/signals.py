from django.dispatch import Signal

# Sent when the files that clients should get have changed. It is sent inside the transaction, and
# its argument `drivers` is a queryset.
drivers_changed = Signal()

# Sent before a command uses storage. A receiver raises StorageError if the command's storage is not
# the one that the running server uses.
storage_wanted = Signal()

# Sent after that, and before any other write to storage by a command. A receiver raises
# StorageError if the storage is another database's. The ExitStack `until` ends with the command.
storage_claimed = Signal()
