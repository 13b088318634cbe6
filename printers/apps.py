from django.apps import AppConfig


class PrintersConfig(AppConfig):
    name = "printers"

    def ready(self) -> None:
        from printers import receivers  # noqa: F401  Connects them.
