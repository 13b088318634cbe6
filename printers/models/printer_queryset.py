"""Finds printers, and writes them in bulk with the same side effects as saving each one."""

import secrets
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

from django.db import connection, models, transaction

from printers.models.signals import (
    agent_fields_changing,
    networks_changed,
    printers_switched,
    printers_written,
)
from printers.protocol import names, networks
from printers.protocol.names import name_key


class FormerName(models.Model):
    """A printer's earlier name. Links with it work until another printer takes the name."""

    name_key = models.TextField(unique=True)
    printer = models.ForeignKey("Printer", models.CASCADE, related_name="former_names")

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.name_key

    @classmethod
    def warnings_for(cls, names: Iterable[str]) -> list[str]:
        """Return a warning for each of these names that still leads to a renamed printer."""
        keys = {name_key(name): name for name in names}
        rows = cls.objects.exclude(printer__name_key=models.F("name_key"))
        return [
            f"{renamed} used to be named {keys[key]}. Its old labels, NFC tags and links will open "
            f"the new printer {keys[key]}, so replace them."
            for key, renamed in rows.values_list("name_key", "printer__name")
            if key in keys
        ]


if TYPE_CHECKING:
    from printers.models.printer import Printer


def new_token() -> int:
    """Return a random number for a printer's revision or build token.

    Because it is random, the sum of all printers' revisions changes whenever any printer does.
    """
    return secrets.randbits(40)


_MAX_SEARCH_WORDS = 8


class PrinterQuerySet(models.QuerySet["Printer"]):
    def named(self, name: str) -> Self:
        """Return the printer with this name, in any letter case, or with this UUID alias."""
        uuid = names.uuid_in(name)
        return self.filter(uuid=uuid) if uuid else self.filter(name_key=names.name_key(name))

    def described_by(self, words: str) -> Self:
        """Return the printers that have every word in their name, location or comment.

        Letter case and accents are ignored.
        """
        wanted = names.search_key(words).split()[:_MAX_SEARCH_WORDS]
        found = self.filter(*(models.Q(search_text__contains=word) for word in wanted))
        return found if wanted else self.none()

    def open_to(self, address: str) -> Self:
        """Return the printers whose allowed networks admit this IP address."""
        rules = self.order_by().values_list("allowed_networks", flat=True).distinct()
        return self.filter(allowed_networks__in=[r for r in rules if networks.allows(r, address)])

    def with_foreign_profile(self) -> Self:
        """Return the printers whose settings profile was made for another driver."""
        driven = self.filter(profile__isnull=False, driver__isnull=False)
        return driven.exclude(profile__driver=models.F("driver"))

    def driver_ids(self) -> list[int]:
        driven = self.filter(driver__isnull=False).order_by("driver_id")
        return list(driven.values_list("driver", flat=True).distinct())

    def lock(self) -> None:
        """Lock these printers' rows until the transaction ends.

        Rows are always locked in the order of their keys, or two transactions could deadlock.
        """
        if connection.features.has_select_for_update:
            list(
                self._plain_queryset()
                .select_for_update(no_key=True)
                .order_by("pk")
                .values_list("pk")
            )

    @transaction.atomic(savepoint=False)
    def update(self, **fields: Any) -> int:
        """Update the printers, with the side effects of saving each one.

        The printers get a new revision, so that every web process notices the change, and any
        builds that the change calls for are queued.
        """
        self.lock()
        written = {name.removesuffix("_id") for name in fields}
        devices = self.model.DEVICE_FIELDS
        before = self._plain_queryset().only(*devices).in_bulk() if written & devices else {}
        if "name" in written:
            self.remember_names()
        if written & self.model.AGENT_FIELDS:
            agent_fields_changing.send(self.model, printers=self)
        revision = fields.setdefault("revision", new_token())
        allowed = self._plain_queryset().values_list("pk", "allowed_networks")
        were_allowed = set(allowed) if "allowed_networks" in written else set()
        count = super().update(**fields)
        if were_allowed:
            updated = self.model.objects.filter(revision=revision)
            if changed := set(updated.values_list("pk", "allowed_networks")) - were_allowed:
                networks_changed.send(self.model, printers=updated.filter(pk__in=dict(changed)))
        if written & {*self.model.DERIVED_FIELDS, *devices, *self.model.BUILD_FIELDS}:
            self.model.objects.filter(revision=revision)._after_update(written, before)
        if written & self.model.SWITCHES:
            printers_switched.send(
                self.model, printers=self.model.objects.filter(revision=revision)
            )
        return count

    def remember_names(self) -> None:
        """Record these printers' current names as former names. Call this before a rename."""
        rows = [
            FormerName(printer_id=pk, name_key=key)
            for pk, key in self.values_list("pk", "name_key")
        ]
        FormerName.objects.bulk_create(
            rows, update_conflicts=True, unique_fields=["name_key"], update_fields=["printer"]
        )

    def change(self, **fields: Any) -> int:
        return self.update(**fields)

    @transaction.atomic(savepoint=False)
    def bulk_create(self, objs: Iterable[Any], *args: Any, **kwargs: Any) -> list[Any]:
        printers, revision = list(objs), new_token()
        for printer in printers:
            printer.derive_keys()
            printer.settle_login()
            printer.revision = revision
        created = super().bulk_create(printers, *args, **kwargs)
        unbuilt = self.model.objects.filter(revision=revision, build_state="queued")
        printers_written.send(self.model, stale=unbuilt, moved=unbuilt.none())
        return created

    def _after_update(self, written: set[str], before: dict[int, "Printer"]) -> None:
        """Derive fields and settle passwords as `save` does, then send `printers_written`.

        `before` holds the printers as they were, if the update wrote any of the device's fields.
        """
        derived = self.model.derived_from(written)
        corrected = []
        moved = []
        devices = self.model.DEVICE_FIELDS
        for printer in self if derived or before else []:
            as_written = printer.values_of(derived)
            printer.derive_keys()
            if former := before.get(printer.pk):
                has_new_password = "device_password" in written
                if snmp_fields := written.intersection(self.model.SNMP_PASSWORDS):
                    printer.give_snmp_passwords(**{n: getattr(printer, n) for n in snmp_fields})
                printer.settle_login(printer.login if has_new_password else former.login)
                if printer.values_of(devices) != former.values_of(devices):
                    moved.append(printer.pk)
            if printer.values_of(derived) != as_written:
                corrected.append(printer)
        if corrected:
            self._plain_queryset().bulk_update(corrected, derived, batch_size=200)
        stale = self.all() if written & self.model.BUILD_FIELDS else self.none()
        printers_written.send(self.model, stale=stale, moved=self.filter(pk__in=moved))

    def _plain_queryset(self) -> models.QuerySet["Printer"]:
        """Return the same printers in an ordinary queryset, without joins or annotations."""
        return models.QuerySet(self.model).filter(pk__in=self.values("pk"))
