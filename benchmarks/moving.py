"""`wprn import_server` for 500 printers and for 5,000, on 20 drivers of 2 MB."""

from benchmarks.common import MB, new_site, say, seconds
from tests.support import packages
from tests.support.lists import queue, server_export


def whole_server(folder):
    names = [f"Model {number}" for number in range(20)]
    drivers = {name: packages.driver_files(2 * MB, model=name) for name in names}
    times = {}
    for count in (500, 5000):
        queues = [queue(number, names[number // 2 % 20]) for number in range(count)]
        (export := folder / "old.zip").write_bytes(server_export(queues, drivers))
        with new_site(folder / "site") as site:
            site.run("migrate")
            runs = (["--dry-run"], [], [])
            times[count] = [seconds(site.run, "import_server", export, *each) for each in runs]
            assert site.ask("Printer.objects.count()") == count
    for name, few, many in zip(("preview", "import", "again"), *times.values(), strict=True):
        say(f"{name}: {few:.1f} s for 500, {many:.1f} s for 5,000: {many / few:.1f} times as long")
