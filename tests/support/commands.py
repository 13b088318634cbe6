"""Runs management commands in the test's own process."""

import io

from django.core.management import call_command


def run(*arguments):
    call_command(*arguments, stdout=(out := io.StringIO()))
    return out.getvalue()
