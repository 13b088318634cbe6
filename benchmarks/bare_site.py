"""Settings under which `serve` also has Django's barest redirect: async, and no middleware."""

from wprn_site.settings import *  # noqa: F403

MIDDLEWARE = []
ROOT_URLCONF = "benchmarks.bare_urls"
