from drivers.admin import driver, package, publication, support_file

__all__ = ["driver", "package", "publication", "support_file"]
