from printers.admin import (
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

__all__ = [
    "alerts",
    "computer",
    "deployment",
    "import_report",
    "job",
    "printer",
    "profile",
    "registry",
    "selection",
    "usage",
]
