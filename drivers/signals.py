from django.dispatch import Signal

# What clients should get has changed. Sent inside the transaction, with `drivers`, a queryset.
drivers_changed = Signal()
