from printers.admin import deployment, job, printer, profile, selection

__all__ = ["deployment", "job", "printer", "profile", "selection"]
