import os
import resource
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from django.conf import settings
from django.contrib import admin
from django.core.management import CommandError, CommandParser, call_command
from django_tasks_db.management.commands import db_worker

from drivers.locks import lock
from drivers.management.base import RefusingCommand
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.jobs.sender import expect_sender_process, run_sender
from printers.persistence import keeper, mark
from printers.persistence.mark import ForeignStorageError
from printers.runtime.loops import Loop
from wprn_site import demo
from wprn_site.access.rechecking import recheck_users
from wprn_site.demo import devices as demo_devices
from wprn_site.demo import fleet as demo_fleet
from wprn_site.server import checks, maintenance, web
from wprn_site.server.supervisor import Child, supervise


class Command(RefusingCommand):
    help = (
        "Run WPRN. This updates the database, answers PCs and browsers, sends jobs to the devices, "
        "prepares driver downloads, checks the devices and tidies the storage."
    )
    requires_system_checks = ["wprn"]
    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--host",
            default="127.0.0.1",
            help="the IP address to listen on; 0.0.0.0 lets other PCs in; default: %(default)s",
        )
        processes = min(os.cpu_count() or 1, 4)
        for flag, default, description in (
            ("--port", 8631, "the port for HTTP"),
            ("--https-port", 8632, "the port for HTTPS, if WPRN_TLS_CERTIFICATE is set"),
            ("--processes", processes, "web processes for each port; 0 runs no web server"),
            ("--workers", 1, "processes that prepare driver downloads"),
        ):
            described = f"{description}; default: %(default)s"
            parser.add_argument(flag, type=int, default=default, metavar="N", help=described)
        parser.add_argument(
            "--demo", action="store_true", help="add an admin user and demo printers"
        )

    def prepare_database(self) -> None:
        with lock("migrate"):  # Another server with this database may be starting too.
            call_command("migrate", verbosity=0)

    def claim_storage(self) -> None:
        try:
            _await_storage()
            super().claim_storage()
        except ForeignStorageError:
            raise
        except StorageError as error:  # Each process tries again, and sweeps nothing until then.
            self.stderr.write(f"Warning: {error}")

    def handle(self, *args: Any, host: str, processes: int, workers: int, **options: Any) -> None:
        if processes < 0 or workers < 0:
            raise CommandError("--processes and --workers cannot be negative.")
        ports = {"http": options["port"]} if processes else {}
        if processes and settings.TLS_CERTIFICATE:
            web.check_certificate()
            ports["https"] = options["https_port"]
        listeners = {scheme: web.listen(host, port) for scheme, port in ports.items()}
        os.umask(0o077)
        _allow_many_connections()
        admin.autodiscover()  # Loaded once here, the pages are shared by every web process.
        welcome = demo.set_up() if options["demo"] else []
        self._announce(host, ports, welcome)

        def child(name: str, work: Callable[[], object], own: socket.socket | None = None) -> Child:
            def run() -> None:
                close_listeners(but=own)  # A port stays open while any child has its socket.
                work()

            return Child(name, run)

        def close_listeners(but: socket.socket | None = None) -> None:
            for listener in listeners.values():
                if listener is not but:
                    listener.close()

        children = [
            child(f"{scheme} server", partial(web.run, listener, tls=scheme == "https"), listener)
            for scheme, listener in listeners.items()
            for _ in range(processes)
        ]
        children += [child("worker", _run_worker) for _ in range(workers)]
        if options["demo"]:
            simulator = demo_devices.listen()
            demo_fleet.connect_devices(simulator.server_port)
            children.append(child("demo devices", simulator.serve_forever))
        expect_sender_process()
        sender = child("sender", _run_sender)
        sender.stops_last = True  # It still sends the jobs that arrive while the others finish.
        supervise([*children, sender, child("upkeep", _run_upkeep)], on_stop=close_listeners)
        if sender.is_refused:
            raise CommandError("The server has stopped, because the storage is not its own.")
        keeper.note_stop()

    def _announce(self, host: str, ports: dict[str, int], welcome: list[str]) -> None:
        base = settings.BASE_URLS[0]
        self.say(
            *(f"Listening for {name.upper()} on {host}:{port}" for name, port in ports.items())
        )
        self.say(f"Printers: {base}/printers/", f"Admin:    {base}/admin/", *welcome)
        if checks.lacks_tls():
            self.say(
                f"Warning: a server address is HTTPS, but no certificate or proxy is set up. "
                f"{checks.TLS_HINT}"
            )
        self.say(*checks.about_ports(ports))
        self.stdout.flush()


def _await_storage() -> None:
    """Raise StorageError if storage does not answer in time, as when its credentials never come."""

    def give_up(*signal_details: object) -> None:
        raise StorageError(f"Storage in {object_store().description} does not answer.")

    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, keeper.START_TIMEOUT_SECONDS, 1)  # And at each retry.
    try:
        mark.read()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _run_sender() -> None:
    try:
        keeper.start()
    except ForeignStorageError as error:
        print(error, file=sys.stderr, flush=True)
        sys.exit(os.EX_CONFIG)  # See `Child.is_refused`.
    run_sender()


def _run_worker() -> None:
    os.nice(5)  # Answering clients matters more than preparing driver downloads.
    worker = db_worker.Command()  # The library's own, because `serve` has checked the storage.
    call_command(worker, interval=0.25, reload=False, startup_delay=False, verbosity=0)


def _run_upkeep() -> None:
    os.nice(10)
    rechecking = Loop("rechecking users with the sign-on provider", pause=600, stale_after=6 * 3600)
    maintenance.start_loop(rechecking, recheck_users, partial(lock, "recheck", wait=False))
    maintenance.run_forever()


def _allow_many_connections() -> None:
    """Raise this process's limit on open files as far as the system allows."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
