from printers.admin import alerts, deployment, job, printer, profile, registry, selection, usage

__all__ = ["alerts", "deployment", "job", "printer", "profile", "registry", "selection", "usage"]
