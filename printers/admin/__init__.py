"""The admin's pages for printers. Importing a module registers its pages."""

from printers.admin import (  # noqa: F401
    alerts,
    computer,
    deployment,
    import_report,
    job,
    printer,
    profile,
    registry,
    selection,
    usage,
)
