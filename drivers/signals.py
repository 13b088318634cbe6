from django.dispatch import Signal

# What clients should get has changed. Sent inside the transaction, with `drivers`, a queryset.
drivers_changed = Signal()

# A command is about to use storage. A receiver raises StorageError if that is not the site's own.
storage_wanted = Signal()
