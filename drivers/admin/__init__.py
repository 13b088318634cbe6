from drivers.admin import driver, package, support_file

__all__ = ["driver", "package", "support_file"]
