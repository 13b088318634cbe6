"""Every page, API call, protocol request and command, on a small site and on a large one.

Routes, filters, actions and commands are found in the site. Those that need more than a sample row
get it from the tables here, and whatever could not be timed is listed at the end.
"""

import hashlib
import html
import json
import os
import re
import subprocess
import sys
import time
from urllib.parse import urlsplit

from django.core.management import get_commands
from django.urls import resolve

from benchmarks.common import medians, names, new_site, say, seconds
from printers.protocol import ipp
from printers.protocol.ipp.codes import Operation, is_success
from tests.support import ipp_client, lists, packages
from tests.support.devices import IppDevice
from tests.support.environment import ROOT, free_port
from tests.support.site import WINDOWS_11, WPRN

SIZES = (300, 3000)
ROWS = 5000
QUICK = 0.1  # What takes fewer seconds than this is only counted, unless ALL is set.
SUPPORT_FILE = b'*PPD-Adobe: "4.3"\n'
IMPORT = "/admin/printers/printer/import/"
# These routes end the session, need an identity provider, or are Django's own redirect.
LEFT_OUT = {"admin:logout", "admin:view_on_site", "sso", "openid_connect_callback"}
QUERIES = {
    "printers:port": [f"createexe&{WINDOWS_11}"],
    "printers:list": ["", "q=floor+7"],
    "api:usage-list": ["by=user", "by=printer", "by=location", "by=month"],
    "admin:autocomplete": ["app_label=printers&model_name=assignment&field_name=printer&term=p1"],
    "admin:printers_plan": ["", "computer=R1-1"],
}
BODIES = {"api:job-move": {"printer": "p2"}}
# Each command's arguments, in the order in which they run. Any other command runs with none.
COMMANDS = {
    "add_alert": ["json://127.0.0.1:{port}"],
    "add_printer": ["new --driver {model} --device-uri socket://127.0.0.1:{port}"],
    "assign": ["p1 --everyone"],
    "backup": ["backup.zip"],
    "confirm_device": ["p1"],
    "copy_originals": ["--to originals"],
    "create_token": ["staff"],
    "export_agent": ["agent.zip"],
    "export_dns": ["--zone example.org"],
    "export_printers": ["export.csv"],
    "export_profile": ["all.mobileconfig"],
    "export_usage": ["--by user usage.csv", "--by printer usage.xlsx"],
    "fetch_webpnp": ["{url}/printers/p1/.printer"],
    "hold_jobs": ["p3"],
    "import_driver": ["next.zip"],
    "import_printers": ["export.csv"],
    "import_server": ["server.zip --dry-run"],
    "inspect_driver": ["next.zip"],
    "list_jobs": ["p1", "", "--json"],
    "move_job": ["{job} --to p2"],
    "cancel_job": ["{job}"],
    "dismiss_job": ["{failed}"],
    "reprint_job": ["{in_doubt}"],
    "print_test_page": ["p1"],
    "probe_device": ["{device} --ipp-port {ipp_port} --snmp-port {port}"],
    "show_plan": ["--computer R1-1"],
    "try_driver": ["next.zip p1"],
    "reject_driver": ["next.zip"],
}
# These are Django's own with a small change, or run until they are stopped, or need a stopped site.
OTHER_COMMANDS = {"collectstatic", "createsuperuser", "db_worker", "restore", "runserver", "serve"}


class Survey:
    """Times the interfaces of one site."""

    def __init__(self, site, size, device):
        self.device = device
        self.site, self.size, self.port = site, size, free_port()
        self.times, self.untimed, self.reached = {}, {}, set(LEFT_OUT)

    def run(self):
        self.fill()
        self.protocols()
        self.routes()
        self.commands()
        self.imports()
        self.site.stop()
        self.command("restore", "backup.zip", self.site.env | {"WPRN_DATA_DIR": "restored"})
        return self

    def row(self, number):
        # Nothing listens at these addresses, and the first printers hold their jobs.
        uri = f"socket://127.0.{number // 250}.{number % 250 + 1}:{self.port}"
        row = {"name": f"p{number}", "device_uri": uri, "location": f"Floor {number % 50}"}
        row |= {
            "skip_port_check": "yes",
            "snmp_version": "off",
            "holds_jobs": "yes" if number < 3 else "no",
        }
        return row | {"language": "postscript", "paper": "Letter", "driver": packages.MODEL}

    def fill(self):
        site = self.site
        site.import_driver()
        site.add_printers(*map(self.row, range(self.size)))
        site.run("build_webpnp")
        self.key, self.check_in = json.loads(self.inside("fill"))
        site.start().log_in()
        self.token = re.search(r"\w{40,}", site.run("create_token", "staff").stdout)[0]
        site.http.timeout = 300
        site.run("add_alert", f"json://127.0.0.1:{self.port}/", "--location", "Floor 49")
        fields = {"driver": 1, "kind": "ppd", "system": "linux", "processor": "unknown"}
        fields |= {"languages": "en", "document_formats": "application/postscript"}
        upload = {"file": ("acme.ppd", SUPPORT_FILE)}
        assert site.post_form("/admin/drivers/supportfile/add/", upload, **fields).is_redirect

    def inside(self, function):
        return self.site.python(f"from benchmarks import busy_site; busy_site.{function}()")

    def request(self, label, path, method="GET", rounds=3, **options):
        """Keep the median time, under a label that several requests may share for their worst."""
        secret = {"api": self.token, "agent": self.key}.get(path.split("/")[1], "metrics")
        headers = {"Authorization": f"Bearer {secret}"} | options.pop("headers", {})
        times = []
        for _ in range(rounds):
            response = self.site.http.request(method, path, headers=headers, **options)
            times.append(response.elapsed.total_seconds())
        if response.status_code < 400:
            self.times[label] = max(self.times.get(label, 0), sorted(times)[rounds // 2])
            self.reached.add(resolve(urlsplit(path).path).view_name)
        elif response.status_code != 403:  # Nobody may add a job in the admin, for example.
            self.untimed[label] = f"status {response.status_code}"
        return response

    def post_form(self, label, path, files=None, **fields):
        fields["csrfmiddlewaretoken"] = self.site.http.cookies["csrftoken"]
        return self.request(label, path, "POST", 1, data=fields, files=files)

    def ipp(self, label, code, path="/printers/p1", document=b"", rounds=3, **attributes):
        uri = self.site.url.replace("http", "ipp") + path
        body = ipp_client.request(code, uri, requesting_user_name="ann", **attributes).encode()
        options = {"content": body + document, "headers": ipp_client.HEADERS}
        answer = ipp.decode([self.request(label, path, "POST", rounds, **options).content])
        if not is_success(answer.code):
            self.untimed[label] = f"IPP status {answer.code:#06x}"
            del self.times[label]
        return answer

    def new_job(self):
        answer = self.ipp("IPP PRINT_JOB", Operation.PRINT_JOB, document=b"%!PS\nshowpage\n")
        return ipp_client.job_id(answer)

    def protocols(self):
        for operation in Operation:
            more = {}
            if operation.name in ("SEND_DOCUMENT", "CLOSE_JOB", "CANCEL_JOB", "GET_JOB_ATTRIBUTES"):
                job = ipp_client.job_id(self.ipp("IPP CREATE_JOB", Operation.CREATE_JOB, rounds=1))
                more = {"job_id": job, "rounds": 1}
            if operation == Operation.SEND_DOCUMENT:
                more["last_document"] = True
            if operation in (Operation.SEND_DOCUMENT, Operation.PRINT_JOB):
                more["document"] = b"%!PS\nshowpage\n"
            self.ipp(f"IPP {operation.name}", operation, **more)
        job = self.new_job()
        self.ipp(
            "IPP at a job's URL",
            Operation.GET_JOB_ATTRIBUTES,
            f"/printers/p1/jobs/{job}",
            job_id=job,
        )
        self.ipp("IPP CUPS-Get-Printers", 0x4002, "/")
        selected = self.request("driver request", f"/printers/p1/.printer?createexe&{WINDOWS_11}")
        self.request("driver download", urlsplit(selected.headers["location"]).path)
        self.request(
            "support file", f"/printers/p1/files/{hashlib.sha256(SUPPORT_FILE).hexdigest()}"
        )
        self.request("PATCH /api/v1/printers/1", "/api/v1/printers/9", "PATCH", json={"copies": 2})
        plan = self.request(
            "check-in", "/agent/check-in", "POST", json=self.check_in | {"Printers": []}
        )
        for path, kind in re.findall(r'(/agent/[^"]+\.(cab|bin))"', plan.text):
            self.request(f"agent's .{kind}", path)

    def routes(self):
        paths = json.loads(self.inside("print_paths"))
        pages, posts = {}, {}
        for name, path in paths.items():
            if path and name not in LEFT_OUT:
                for query in QUERIES.get(name, [""]):
                    url = f"{path}?{query}".removesuffix("?")
                    label = re.sub(r"/[0-9a-f-]*[0-9][0-9a-f-]*/", "/1/", url)
                    response = self.request(f"GET {label}", url)
                    if response.status_code == 405:
                        del self.untimed[f"GET {label}"]
                        posts[name] = path
                    elif name.endswith("_changelist") and response.is_success:
                        pages[path] = response.text
        for path, page in pages.items():
            self.choices_of_list(path, page)
        for path in pages:
            self.actions_of_list(path)
        for name, path in posts.items():
            if "job" in name:
                path = re.sub(r"/[0-9]+/", f"/{self.job_for(name)}/", path)
            label = "POST " + re.sub(r"/[0-9]+/", "/1/", path)
            if name.startswith("api:"):
                self.request(label, path, "POST", 1, json=BODIES.get(name, {}))
            else:
                self.post_form(label, path)
        self.untimed |= {
            name: "no sample"
            for name, path in paths.items()
            if not path and name not in self.reached
        }

    def job_for(self, action):
        """Return the number of a new job to which the action applies."""
        job = self.new_job()
        if "reprint" in action or "dismiss" in action:
            self.site.python(f"Job.objects.filter(pk={job}).update(stage='failed')")
        return job

    def choices_of_list(self, path, page):
        """Time each filter, each order and a search."""
        queries = {html.unescape(each) for each in re.findall(r'href="\?([^"]+)"', page)}
        rows = {each for each in queries if each.startswith(("printer=", "p="))}
        for query in [*sorted(queries - rows), *sorted(rows)[-2:], "q=p1"]:
            label = f"GET {path}?{query.partition('=')[0]}="
            self.request(label, f"{path}?{query}", rounds=1)

    def actions_of_list(self, path):
        """Time each action on one row, up to its question if it asks one."""
        page = self.site.http.get(path).text
        menu = re.search(r'<select name="action".*?</select>', page, re.DOTALL)
        rows = re.findall(r'name="_selected_action" value="([^"]+)"', page)
        for action in re.findall(r'value="(\w+)"', menu[0]) if menu and rows else []:
            row = self.job_for(action) if path.endswith("/job/") else rows[-1]
            self.post_form(
                f"{action} in {path}", path, action=action, _selected_action=row, index=0
            )

    def commands(self):
        folder = self.site.folder
        (folder / "next.zip").write_bytes(packages.zipped(packages.driver_files(version="2.0")))
        queues = [lists.queue(number, PortNumber=str(self.port)) for number in range(self.size)]
        (folder / "server.zip").write_bytes(lists.server_export(queues, {}))
        samples = {"port": self.port, "url": self.site.url, "job": self.new_job()}
        samples |= {"failed": self.job_for("dismiss"), "in_doubt": self.job_for("reprint")}
        samples |= {"device": self.device.uri, "ipp_port": self.device.port}
        ours = {n for n, app in get_commands().items() if (ROOT / app).is_dir()} - OTHER_COMMANDS
        for name in [*COMMANDS, *sorted(ours - COMMANDS.keys())]:
            for arguments in COMMANDS.get(name, [""]):
                self.command(name, arguments, self.site.env, model=packages.MODEL, **samples)

    def command(self, name, arguments, env, **samples):
        label = f"wprn {name} {arguments}".strip()
        words = [word.format(**samples) for word in arguments.split()]
        start = time.perf_counter()
        done = subprocess.run(
            [*WPRN, name, *words], env=env, cwd=self.site.folder, capture_output=True, text=True
        )
        if done.returncode:
            self.untimed[label] = done.stderr.strip().rpartition("\n")[2]
        else:
            self.times[label] = time.perf_counter() - start

    def imports(self):
        rows = [self.row(number) for number in range(ROWS)]
        bad = [row | {"driver": f"No {row['name']}", "device_uri": "?"} for row in rows]
        page = self.preview("preview of 5,000 bad rows", bad)
        self.post_form("second preview of 5,000 bad rows", IMPORT, again="1", **page)
        changed = [row | {"location": f"Room {row['name']}", "paper": "A4"} for row in rows]
        for what, listed in {"new": rows, "changed": changed}.items():
            page = self.preview(f"preview of 5,000 {what} rows", listed)
            assert self.post_form(f"import of 5,000 {what} rows", IMPORT, **page).is_redirect

    def preview(self, label, rows):
        """Return the hidden fields with which the preview is confirmed."""
        text = "\n".join(map(",".join, [rows[0], *(row.values() for row in rows)]))
        page = self.post_form(label, IMPORT, {"file": ("list.csv", text.encode())}).text
        return dict(re.findall(r'name="(previewed|mark|outcome)" value="([^"]*)"', page))


def slowest_first(folder):
    surveys = []
    for size in SIZES:
        with new_site(folder / "site", WPRN_METRICS_TOKEN="metrics") as site, IppDevice() as device:
            surveys.append(Survey(site, size, device).run())
    few, many = surveys
    say(f"ms with {SIZES[0]:,} and with {SIZES[1]:,} printers; a command's time includes its start")
    listed = [each for each, took in many.times.items() if took >= QUICK or "ALL" in os.environ]
    for label in sorted(listed, key=many.times.get, reverse=True):
        before = f"{1000 * few.times[label]:,.0f}" if label in few.times else ""
        say(f"{before:>7} {1000 * many.times[label]:>7,.0f}  {label}")
    say(f"{len(many.times) - len(listed)} more take under {1000 * QUICK:.0f} ms")
    for label, why in many.untimed.items():
        say(f"not timed: {label} ({why})")


def start_of_a_command(folder):
    """`list_jobs` for one printer of 3,000, beside the start of this project and of a bare one."""
    subprocess.run([sys.executable, "-m", "django", "startproject", "bare", folder], check=True)
    with new_site(folder / "site") as site:
        site.import_driver()
        site.add_printers(*names(SIZES[1]))

        def timed(*command, **env):
            options = {"env": site.env | env, "capture_output": True, "check": True}
            return lambda: seconds(lambda: subprocess.run(command, **options))

        start = [sys.executable, "-c", "import django; django.setup()"]
        own_start = [sys.executable, "-c", "from wprn_site import cli; cli.start_django()"]
        bare, ours, plain, as_json = medians(
            11,
            bare=timed(*start, DJANGO_SETTINGS_MODULE="bare.settings", PYTHONPATH=str(folder)),
            ours=timed(*own_start, DJANGO_SETTINGS_MODULE="wprn_site.settings"),
            plain=timed(*WPRN, "list_jobs", "p1"),
            as_json=timed(*WPRN, "list_jobs", "p1", "--json"),
        )
    say(f"starting this project takes {ours:.2f} s, and a bare Django project {bare:.2f} s")
    for name, took in (("list_jobs", plain), ("list_jobs --json", as_json)):
        say(f"{name}: {took:.2f} s, which is {took - ours:.2f} s and {took - bare:.2f} s more")
