"""The admin's pages and actions, for a package of 500 models and one of 5,000."""

from functools import partial

from benchmarks.common import MB, new_site, say, seconds
from tests.support import packages
from tests.support.site import peak_memory

PACKAGES = "/admin/drivers/driverpackage/"


def package(models, version):
    lines = "".join(f'"Model {number}" = Install, ID{number}\n' for number in range(models))
    extra = f"[Models.NTamd64]\n{lines}[Models.NTx86]\n{lines}"
    files = packages.driver_files(decorations=["NTamd64", "NTx86"], extra=extra, version=version)
    return {"file": (f"{version}.zip", packages.zipped(files))}


def one_round(site, models, key):
    """Uploads a version, publishes it, rolls it back and deletes it."""

    def timed(send, *arguments, **fields):
        return seconds(lambda: statuses.add(send(*arguments, **fields).status_code))

    statuses, own = set(), f"{PACKAGES}{key}/"
    get, post = partial(timed, site.http.get), partial(timed, site.post_form)
    times = {
        "upload": post(f"{PACKAGES}add/", package(models, str(key))),
        "first page": get("/admin/"),
        "package list": get(PACKAGES),
        "driver list": get("/admin/drivers/driver/"),
        "package page": get(f"{own}change/"),
        "publish, asking": get(f"{own}publishing/"),
        "publish": post(f"{own}publishing/"),
        "roll back, asking": get(f"{own}publishing/?roll_back"),
        "roll back": post(f"{own}publishing/", roll_back=""),
        "delete, asking": get(f"{own}delete/"),
        "delete": post(f"{own}delete/", post="yes"),
    }
    assert statuses == {200, 302}
    return times


def large_packages(folder):
    results = []
    for models in (500, 5000):
        with new_site(folder / "site") as site:
            site.start("--workers", 0).log_in()
            site.post_form(f"{PACKAGES}add/", package(models, "1"))
            site.add_printers(*({"name": f"p{n}", "driver": f"Model {n}"} for n in range(models)))
            rounds = [one_round(site, models, key) for key in range(2, 7)]
            results.append({name: sorted(each[name] for each in rounds)[2] for name in rounds[0]})
            peak = peak_memory(site.child("http server"))
    for name, time in results[1].items():
        say(f"{name}: {time:.2f} s, {time / results[0][name]:.1f} times as long as at 500")
    say(f"the web process peaks at {peak / MB:.0f} MB")
