"""What `serve --demo` adds to an empty server."""

import secrets
from pathlib import Path

from django.conf import settings
from django.contrib.auth.models import User

from drivers.models import Driver, DriverPackage, SupportFile
from drivers.uploads import import_package, store_support_file
from printers.models import Printer
from printers.protocol import names
from printers.webpnp.tasks import build_everything
from wprn_site.demo import fleet

DRIVER_FOLDER = Path(__file__).parent / "wprn-demo-driver"


def set_up() -> list[str]:
    """Add the demo's printers and admin user where there are none. Return lines to print."""
    lines = []
    if not DriverPackage.objects.exists():
        _add_demo_data()
    if demo := Printer.objects.named("demo").first():
        lines.append(f"Demo printer: {names.port_url(settings.BASE_URLS[0], demo.name)}")
    # Last, so that no failure can come between making the password and showing it.
    if not User.objects.exists():
        password = secrets.token_urlsafe(15)
        User.objects.create_superuser("admin", password=password)
        lines += ["User: admin", f"Password: {password}", "The password is shown only this once."]
    else:
        lines.append("Lost the password? Run: wprn changepassword admin")
    return lines


def _add_demo_data() -> None:
    package, _ = import_package(DRIVER_FOLDER)
    DriverPackage.objects.filter(pk=package.pk).update(reviewed=True)
    driver = Driver.objects.filter(versions__package=package)[0]
    ppd = SupportFile(driver=driver)
    location = DRIVER_FOLDER / "wprndemo.ppd"
    store_support_file(ppd, location.name, [location.read_bytes()])
    ppd.save()
    Printer.objects.create(
        name="demo",
        driver=driver,
        device_uri=fleet.device_uri(9, "/mono"),
        location="Demo building, floor 2",
        comment=fleet.COMMENT,
        paper="A4",
        duplex="long-edge",
    )
    fleet.add_printers(driver)
    build_everything(lambda results: None)
    fleet.add_computers()
    fleet.add_history(list(Printer.objects.filter(driver=driver)))
