from printers.admin import deployment, printer, profile, selection

__all__ = ["deployment", "printer", "profile", "selection"]
