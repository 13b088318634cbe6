"""The Usage page over a year of jobs from 5,000 users on 500 printers."""

from contextlib import ExitStack

from benchmarks.common import medians, names, new_site, say, seconds

SIZES = (500_000, 5_000_000)
FILL = """if True:
    import random, datetime
    from django.db import transaction
    from printers.usage import recording
    from printers.models import Printer, Usage

    chance, today = random.Random(1), datetime.date.today()
    printers = list(Printer.objects.values_list("pk", "name"))
    for start in range(0, {jobs}, 50_000):
        rows = []
        for job in range(start, start + 50_000):
            key, name = chance.choice(printers)
            day = today - datetime.timedelta(days=({jobs} - job) * 330 // {jobs})
            rows.append(Usage(
                job=job + 1, day=day, user=f"user{{chance.randrange(5000)}}", printer_key=key,
                printer=name, location=f"Floor {{key % 50}}", outcome="printed",
                pages=chance.choice([1, 2, 5, 20, None]), color_pages=0,
            ))
        with transaction.atomic():
            for at in range(0, len(rows), 25_000):
                recording.add_rows(rows[at : at + 25_000])
"""


def page(folder):
    with ExitStack() as stack:
        sites = [stack.enter_context(new_site(folder / str(jobs))) for jobs in SIZES]
        for site, jobs in zip(sites, SIZES, strict=True):
            site.import_driver()
            site.add_printers(*({"name": name, "skip_port_check": "yes"} for name in names(500)))
            site.run("build_webpnp")
            site.python(FILL.format(jobs=jobs))
        for site in sites:
            site.start().log_in()
        middle = sites[0].ask("str(Usage.objects.order_by('day').first().day.replace(day=20))")
        for label, query in (
            ("whole months", ""),
            ("from the middle of a month", f"?first={middle}"),
        ):

            def load(site, query=query):
                site.http.get(f"/admin/printers/usage/{query}").raise_for_status()

            few, many = medians(
                9, few=lambda: seconds(load, sites[0]), many=lambda: seconds(load, sites[1])
            )
            say(f"{label}: {many:.2f} s over {SIZES[1]:,} jobs, {many / few:.2f} of {SIZES[0]:,}")
