"""Check-ins with nothing to do, from 20,000 PCs of a site with 5,000 printers."""

import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import medians, say
from benchmarks.serving import fleet, wrk
from tests.support.environment import program

PCS = 20_000
# With 2,000 assignments, each PC matches one of each of the four kinds.
SET_UP = r"""
import json
from django.conf import settings
from printers.agent import plans, reports
from printers.agent.check_in import CheckIn
from printers.agent.fleet import FleetCache
printers = list(Printer.objects.order_by("pk"))
for n in range({assignments} // 4):
    targets = {{"ou": f"OU=U{{n}},DC=corp", "group": f"CORP\\G{{n}}", "computer": f"R{{n}}-*"}}
    targets["network"] = f"10.{{n // 250}}.{{n % 250}}.0/24" if n else "127.0.0.0/8"
    for kind, target in targets.items():
        Assignment.objects.create(printer=printers.pop(), kind=kind, target=target, is_default=True)
key = AgentKey.current()
fleet, known = FleetCache().refresh(), []
with open("bodies", "w") as bodies:
    for pc in range({pcs}):
        n = pc % ({assignments} // 4)
        groups = [f"S-1-5-21-{{g}}=CORP\\Other {{g}}" for g in range(15)]
        user = {{"Sid": f"S-1-5-21-9-{{pc}}", "Groups": [f"S-{{n}}=CORP\\G{{n}}", *groups]}}
        sent = {{"Name": f"R{{n}}-{{pc}}", "Dn": f"CN=R{{n}}-{{pc}},OU=U{{n}},DC=corp"}}
        sent |= {{"Users": [user], "Architecture": "amd64", "Groups": groups[:5]}}
        read = lambda: CheckIn.read(json.dumps(sent).encode(), "127.0.0.1")
        plan = plans.plan_for(fleet, read(), settings.BASE_URLS[0])
        assert len(plan["Printers"]) == 4
        sent["Printers"] = [p | {{"IsDone": True}} for p in plan["Printers"]]
        known.append(reports.PcReport.of(read(), plan, key.pk))
        print(json.dumps(sent), file=bodies)
reports.write(known)
print(key.token)
"""


@contextmanager
def assigned_fleet(folder, assignments):
    with fleet(folder, 5000) as site:
        token = site.python(SET_UP.format(assignments=assignments, pcs=PCS)).strip()

        def rate():
            script = Path(__file__).with_name("check_in.lua")
            command = [program("wrk"), "-t1", "-c32", "-d4s", "-s", script]
            command += [f"{site.url}/agent/check-in", "--", site.folder / "bodies", token]
            figure, errors = subprocess.check_output(command, text=True).splitlines()[-1].split()
            assert errors == "0", f"{errors} requests failed"
            time.sleep(1.5)  # For the last reports to be written.
            return float(figure)

        yield site, rate


def check_ins(folder):
    with (
        assigned_fleet(folder / "many", 2000) as (site, many),
        assigned_fleet(folder / "few", 200) as (_, few),
    ):
        ours, fewer, bare = medians(
            7, many=many, few=few, bare=lambda: wrk(f"{site.url}/bare").rate
        )
        assert site.ask("Computer.objects.count()") == PCS
    say(f"{ours:,.0f} a second: {ours / bare:.2f} of the bare view")
    say(f"{ours / fewer:.2f} of the rate with a tenth of the assignments")
