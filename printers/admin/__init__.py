from printers.admin import deployment, job, printer, profile, registry, selection

__all__ = ["deployment", "job", "printer", "profile", "registry", "selection"]
