"""The folder that WPRN_DATA_DIR names."""

import tempfile

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured


def prepare() -> None:
    """Create the data folder, and keep this process's temporary files in it."""
    try:
        settings.DATA_DIR.mkdir(mode=0o700, parents=True, exist_ok=True)
        settings.SCRATCH_DIR.mkdir(exist_ok=True)
    except OSError as error:
        raise ImproperlyConfigured(
            f"Cannot use the data folder {settings.DATA_DIR}: {error.strerror}. "
            "Set WPRN_DATA_DIR to a writable folder."
        ) from error
    # /tmp is often held in memory, and an unpacked driver can take gigabytes.
    tempfile.tempdir = str(settings.SCRATCH_DIR)
