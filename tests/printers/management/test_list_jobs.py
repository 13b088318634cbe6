from printers.models import Job, Printer
from tests.support.commands import run
from tests.support.site import NOWHERE


def test_a_fleets_jobs_are_listed_in_a_few_queries(driver, django_assert_max_num_queries):
    """SQLite refuses to prefetch more than 1,000 different printers."""
    fleet = (Printer(name=f"p{n}", driver=driver, device_uri=NOWHERE) for n in range(1100))
    printers = Printer.objects.bulk_create(fleet)
    Job.objects.bulk_create(Job(printer=each, stage="waiting") for each in printers)
    with django_assert_max_num_queries(10):
        assert run("list_jobs").count("Waiting for its turn") == 1100
    with django_assert_max_num_queries(10):
        assert '"printer": "p1099"' in run("list_jobs", "--json")
