"""Stores uploaded files, compressed drivers and .webpnp files, on disk or in S3.

The store is configured as Django's default storage.
"""

import os
from functools import cache
from typing import Any, cast

from django.conf import settings
from django.core.files.storage import storages

from drivers.storage.base import ObjectStore


@cache
def object_store() -> ObjectStore:
    return cast(ObjectStore, storages.create_storage(cast(Any, settings.STORAGES["default"])))


# A child process must not share its parent's open connections to S3.
os.register_at_fork(after_in_child=object_store.cache_clear)
