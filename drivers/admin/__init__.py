"""The admin's pages for drivers. Importing a module registers its pages."""

from drivers.admin import driver, package, publication, support_file  # noqa: F401
