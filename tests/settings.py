"""Settings for tests that run Django in their own process."""

import os

from tests.support.environment import DATABASE_URL, isolated_environment

_isolated = isolated_environment()
os.environ.clear()
os.environ.update(
    _isolated,
    WPRN_BASE_URLS="http://testserver",
    WPRN_SECRET_KEY="for tests only",
    WPRN_DATABASE_URL=DATABASE_URL,
)

from wprn_site.settings import *  # noqa: E402, F403

PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
SERVESTATIC_USE_FINDERS = False  # Or each test client would first list every static file.
SERVESTATIC_AUTOREFRESH = True
