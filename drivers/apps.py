from django.apps import AppConfig


class DriversConfig(AppConfig):
    name = "drivers"

    def ready(self) -> None:
        from drivers import deletion  # noqa: F401  Importing it connects its receivers.
