"""Steps for tests that run the agent against a real server."""

import shutil
import time

ANN, BOB = "S-1-5-21-1-1001", "S-1-5-21-1-1002"
CHANGE_SCRIPT = """
from drivers import options, publishing
from printers.webpnp.tasks import build_everything
def assign(name, kind="everyone", target="", **more):
    printer = Printer.objects.get(name=name)
    Assignment.objects.create(printer=printer, kind=kind, target=target, **more)
def change(printer, **fields):
    Printer.objects.filter(name=printer).update(**fields)
{}
build_everything(lambda results: None)
"""


def change(site, code):
    """Run Python code on the server, and wait until the next check-in will see its changes."""
    site.python(CHANGE_SCRIPT.format(code))
    time.sleep(0.6)  # A web process caches the assignments for half a second.


def unpack_agent(site, pc):
    site.run("export_agent", "agent.zip")
    shutil.unpack_archive(site.folder / "agent.zip", pc.root / "package")
    return pc.root / "package"
