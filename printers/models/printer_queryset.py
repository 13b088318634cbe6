"""Finds and writes printers. Every way of writing them ends in one `printers_written` signal."""

import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

from django.db import connection, models, transaction

from printers.models.signals import printers_written
from printers.protocol import names, networks
from printers.protocol.device.credentials import Login
from printers.protocol.names import name_key


class FormerName(models.Model):
    """A printer's earlier name. Links with it work until another printer takes the name."""

    name_key = models.TextField(unique=True)
    printer = models.ForeignKey("Printer", models.CASCADE, related_name="former_names")

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.name_key

    @staticmethod
    def remember(names: dict[int, str]) -> None:
        """Record the names that these printers had, given by printer ID."""
        rows = [FormerName(printer_id=pk, name_key=name_key(name)) for pk, name in names.items()]
        FormerName.objects.bulk_create(
            rows, update_conflicts=True, unique_fields=["name_key"], update_fields=["printer"]
        )

    @classmethod
    def warnings_for(cls, printers: Iterable["Printer"]) -> list[str]:
        """Return a warning for each of these printers that is about to take another's old name."""
        takers = {name_key(each.name): each for each in printers}
        rows = cls.objects.exclude(printer__name_key=models.F("name_key"))
        return [
            f"{renamed} used to be named {takers[key]}. Computers and phones that added it under "
            f"that name will now print on the device of the new {takers[key]}. Add {renamed} to "
            "them again, or choose another name."
            for key, pk, renamed in rows.values_list("name_key", "printer", "printer__name")
            if key in takers and takers[key].pk != pk
        ]


if TYPE_CHECKING:
    from printers.models.printer import Printer


def new_token() -> int:
    """Return a random number for a printer's revision or build token.

    Because it is random, the sum of all printers' revisions changes whenever any printer does.
    """
    return secrets.randbits(40)


class FieldChange(NamedTuple):
    """A field's values before and after a write. A foreign key's values are IDs."""

    old: Any
    new: Any


@dataclass(frozen=True)
class PrinterWrite:
    """What one `save`, `update`, `bulk_create` or `update_each` did to printers.

    It covers the fields that staff can edit. The others are the server's own notes.
    """

    printers: "PrinterQuerySet"
    fields: frozenset[str]  # The fields that were written, even if with the values that they had.
    # What differs now, by printer ID and field name. This is empty for new printers.
    changes: dict[int, dict[str, FieldChange]] = field(default_factory=dict)
    is_new: bool = False

    def changed(self, *fields: str) -> list[int]:
        """Return the IDs of the printers in which any of these fields has changed."""
        return [pk for pk, changes in self.changes.items() if not changes.keys().isdisjoint(fields)]


_PROFILES_AT_ONCE = 500
_Row = TypeVar("_Row", bound="Printer")


def _values_by_id(
    printers: models.QuerySet["Printer"], fields: Iterable[str]
) -> dict[int, dict[str, Any]]:
    return {row.pop("pk"): row for row in printers.order_by().values("pk", *fields)}


def with_profiles(printers: Iterable[_Row]) -> list[_Row]:
    """Load the printers' settings profiles. SQLite cannot take 1,000 in one query."""
    rows = list(printers)
    for start in range(0, len(rows), _PROFILES_AT_ONCE):
        models.prefetch_related_objects(rows[start : start + _PROFILES_AT_ONCE], "profile")
    return rows


class PrinterQuerySet(models.QuerySet["Printer"]):
    def named(self, name: str) -> Self:
        """Return the printer with this name, in any letter case, or with this UUID alias."""
        uuid = names.uuid_in(name)
        return self.filter(uuid=uuid) if uuid else self.filter(name_key=names.name_key(name))

    def with_device_status(self) -> Self:
        """Load each printer's `status` too, but for the device's bulky list of capabilities."""
        return self.select_related("status").defer("status__encoded_capabilities")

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
    def update(self, **values: Any) -> int:
        """Update the printers, with the effects of saving each one. `bulk_update` calls this too.

        The printers get a new revision, so that every web process notices the change.
        """
        with self._updating(values):
            return super().update(**{"revision": new_token()} | values)

    @transaction.atomic(savepoint=False)
    def update_each(self, printers: Sequence["Printer"], fields: Collection[str]) -> None:
        """Do what `bulk_update` does for plain values, many times as fast."""
        for printer in printers:
            printer.revision = new_token()
        with self._by_id(each.pk for each in printers)._updating(fields):
            self._write_rows(printers, {*fields, "revision"})

    @contextmanager
    def _updating(self, fields: Iterable[str]) -> Iterator[None]:
        self.lock()
        written = set(map(self.model.field_name, fields))
        with self.announcing(written) as before:
            yield
            if before and self.model.derived_from(written):
                self._by_id(before)._derive(written, before)

    def _write_rows(self, printers: Iterable["Printer"], names: Collection[str]) -> None:
        """Run one statement for all rows. `bulk_update` builds an expression for every value."""
        meta, quote = self.model._meta, connection.ops.quote_name
        fields: list[Any] = list(map(meta.get_field, names))
        columns = ", ".join(f"{quote(each.column)} = %s" for each in fields)
        rows = [
            [*(f.get_db_prep_save(getattr(each, f.attname), connection) for f in fields), each.pk]
            for each in printers
        ]
        with connection.cursor() as cursor:
            cursor.executemany(f"UPDATE {quote(meta.db_table)} SET {columns} WHERE id = %s", rows)

    @transaction.atomic(savepoint=False)
    def bulk_create(self, objs: Iterable[Any], *args: Any, **kwargs: Any) -> list[Any]:
        printers = list(objs)
        for printer in printers:
            printer.prepare_for_writing()
        created = super().bulk_create(printers, *args, **kwargs)
        self.announce_new(created)
        return created

    def announce_new(self, printers: Iterable["Printer"]) -> None:
        rows = self._by_id([each.pk for each in printers])
        write = PrinterWrite(rows, self.model.editable_fields(), is_new=True)
        printers_written.send(self.model, write=write)

    @contextmanager
    def announcing(self, written: Collection[str]) -> Iterator[dict[int, dict[str, Any]]]:
        """Send `printers_written` for what the block does to these fields of these printers.

        The block is given the former values, by printer ID. The caller has locked the rows.
        """
        fields = self.model.editable_fields().intersection(written)
        # A new address may also drop the passwords that were for the old one.
        compared = {*fields, *self.model.derived_from(fields)}
        if compared & self.model.DEVICE_FIELDS:
            compared |= {"device_uri", "device_password"}
        before = _values_by_id(self._plain_queryset(), compared) if fields else {}
        yield before
        if not before:
            return
        printers = self._by_id(before)
        changes = {
            pk: {n: FieldChange(before[pk][n], new[n]) for n in new if before[pk][n] != new[n]}
            for pk, new in _values_by_id(printers, compared).items()
            if new != before[pk]
        }
        printers_written.send(self.model, write=PrinterWrite(printers, fields, changes))

    def _derive(self, written: set[str], before: dict[int, dict[str, Any]]) -> None:
        """Derive keys and settle passwords as `save` does. SQL has written the other fields."""
        derived = self.model.derived_from(written)
        sources = {"name", "location", "comment", "snmp_host", *self.model.DEVICE_FIELDS}
        corrected = []
        for printer in self.only(*sources, *derived):
            as_written = printer.values_of(derived)
            printer.derive_keys()
            if written & self.model.DEVICE_FIELDS:
                if snmp_fields := written.intersection(self.model.SNMP_PASSWORDS):
                    printer.give_snmp_passwords(**printer.values_of(snmp_fields))
                old = before[printer.pk]
                former = Login(old["device_uri"], old["device_password"])
                printer.settle_login(printer.login if "device_password" in written else former)
            if printer.values_of(derived) != as_written:
                corrected.append(printer)
        self._write_rows(corrected, derived)

    def _by_id(self, ids: Iterable[int]) -> "PrinterQuerySet":
        return PrinterQuerySet(self.model).filter(pk__in=list(ids))

    def _plain_queryset(self) -> models.QuerySet["Printer"]:
        """Return the same printers in an ordinary queryset, without joins or annotations."""
        return models.QuerySet(self.model).filter(pk__in=self.values("pk"))
