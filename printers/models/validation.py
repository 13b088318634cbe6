"""Validators for model fields. Migrations refer to them by name."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.core.exceptions import ValidationError

from drivers.models import Driver
from printers.protocol import names, networks
from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.windows import dat_file


@contextmanager
def as_validation_error(field: str = "") -> Iterator[None]:
    """Turn a FormatError into a ValidationError, for `field` if one is named."""
    try:
        yield
    except FormatError as error:
        raise ValidationError({field: str(error)} if field else str(error)) from error


@as_validation_error()
def validate_name(value: str) -> None:
    names.check_printer_name(value)


@as_validation_error()
def validate_device_uri(value: str) -> None:
    DeviceUri.parse(value)


@as_validation_error()
def validate_networks(value: str) -> None:
    networks.parse(value)


@as_validation_error()
def validate_connections(value: str) -> None:
    names.connections_in(value)


@as_validation_error()
def validate_driver(driver: Driver) -> None:
    dat_file.check_parameter(driver.name)
    if driver.why_not_choosable:
        raise FormatError(driver.why_not_choosable)
