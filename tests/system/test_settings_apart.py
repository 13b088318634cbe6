"""A command with other settings never stops a running site, and one that cannot serve says so."""

import shutil

import pytest

from tests.support.downloads import clients
from tests.support.environment import free_port, is_listening, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.postgresql]


@pytest.fixture
def running(site):
    site.files = site.import_driver()
    site.add_printers("one")
    site.run("build_webpnp")
    return site


def live_base_urls(site):
    return set(site.ask("WebPnp.objects.live().values_list('base_url', flat=True)"))


@pytest.mark.parametrize("server", ["serve", "gunicorn"])
def test_a_command_without_base_urls_builds_for_the_running_site(running, server):
    running.start("--workers", 0) if server == "serve" else running.start_under(server)
    del running.env["WPRN_BASE_URLS"]
    with clients(running, "one", [running.files]):
        running.add_printers("two")
        running.run("build_webpnp")
        running.run("verify_storage")
    assert running.opened("two").dat.port_url.startswith(running.url)
    assert live_base_urls(running) == {running.url}


def test_a_move_to_another_base_url_has_no_gap(running):
    """The steps of docs/operation.md."""
    running.start()
    running.env["WPRN_BASE_URLS"] = moved = f"http://localhost:{running.port}"
    with clients(running, "one", [running.files]):
        running.run("build_webpnp")
    assert live_base_urls(running) == {running.url, moved}
    running.stop()
    assert running.start("--workers", 0).select("one").headers["location"].startswith(moved)
    running.run("build_webpnp")
    assert live_base_urls(running) == {moved}


def test_a_second_server_with_other_base_urls_takes_nothing_from_the_first(running):
    running.start()
    port = free_port()
    running.env["WPRN_BASE_URLS"] = other = f"http://127.0.0.1:{port}"
    with clients(running, "one", [running.files]):
        second = running.spawn("serve", "--port", port, "--processes", 1)
        try:
            wait_for(lambda: live_base_urls(running) == {running.url, other})
        finally:
            second.terminate()
            second.wait()
        wait_for(lambda: not is_listening(port) and live_base_urls(running) == {running.url})


def test_commands_with_other_storage_are_refused_while_the_site_runs(running, bucket):
    running.start("--workers", 0).add_printers("two")
    running.env |= bucket.env
    for command in (
        ["build_webpnp"],
        ["verify_storage"],
        ["import_driver", "driver.zip"],
        ["serve"],
    ):
        assert "The running server keeps its files in" in running.run(*command, check=False).stderr
    running.spawn("db_worker", "--batch", "--no-startup-delay", "--no-reload").wait()
    assert running.ask("Printer.objects.get(name='two').build_state") == "queued"
    assert bucket.stored() == []


def test_a_command_does_not_take_whole_packages_from_clients_of_s3(s3_site, bucket):
    files = s3_site.import_driver()
    s3_site.add_printers("one")
    url = s3_site.start().location("one")
    s3_site.env["WPRN_S3_THROUGH_SERVER"] = "true"
    s3_site.run("build_webpnp")
    assert s3_site.http.get(url).status_code == 200
    assert s3_site.opened("one").files == files


def test_a_site_whose_storage_is_lost_says_so(running):
    running.start().log_in()
    shutil.rmtree(running.data / "files")
    wait_for(lambda: running.http.get("/healthz").status_code == 503)
    assert "Driver downloads are missing" in running.http.get("/healthz").text
    assert "cannot hand out drivers" in running.http.get("/admin/").text
    running.import_driver()
    assert wait_for(lambda: running.http.get("/healthz").status_code == 200)


def test_a_server_without_web_processes_builds_for_gunicorn(running):
    running.start_under("gunicorn").add_printers("two")
    worker = running.spawn("serve", "--processes", 0)
    try:
        assert running.opened("two").files == running.files
    finally:
        worker.terminate()
        worker.wait()
