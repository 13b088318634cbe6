from printers.admin import printer, profile, selection

__all__ = ["printer", "profile", "selection"]
