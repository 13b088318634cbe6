"""Made-up lists and exports of old servers."""

import io
import json
import struct

import openpyxl

from printers.protocol.windows.bin_file import RECORD
from printers.protocol.windows.devmode import DevMode
from tests.support import packages

OPEN_TO_ALL = "G:SYD:(A;;SWRC;;;WD)(A;;LCSWSDRCWDWO;;;BA)"
PRINTERS_CONF = r"""# Written by cupsd
NextPrinterId 4
<DefaultPrinter Hall>
Location Room \#1
MakeModel Acme Laser (recommended)
DeviceURI socket://127.0.0.7:9101?waiteof=false
PageLimit 100
Option sides two-sided-long-edge
Option media iso_a4_210x297mm
Option number-up 2
</DefaultPrinter>
<Printer Payroll>
MakeModel Acme Laser
DeviceURI lpd://someone@127.0.0.8/raw
AllowUser @payroll
</Printer>
<Printer PDF>
DeviceURI cups-pdf:/
</Printer>
<Class All>
Printer Hall
</Class>
"""


def item(path, filters="", default=0):
    """Return a shared printer item of a Group Policy Printers.xml."""
    return f"""<SharedPrinter name="an item">
    <Properties action="U" path="{path}" default="{default}" username="a" cpassword="hush"/>
    <Filters>{filters}</Filters></SharedPrinter>"""


GROUP_POLICY = "".join(
    [
        '<?xml version="1.0" encoding="utf-8"?>\n<Printers>',
        item(r"\\OLD.corp.example\Hall", r'<FilterGroup not="0" name="CORP\Sales"/>', default=1),
        item(r"\\old\hall", '<FilterOrgUnit not="0" name="OU=Lab,DC=corp"/>'),
        item(r"\\other\Hall", '<FilterComputer not="0" name="PC-1"/>'),
        r"""<PortPrinter name="127.0.0.9"><Properties action="C" ipAddress="127.0.0.9"
        localName="Label" path="\\old\hall" protocol="PROTOCOL_LPR_TYPE" lprQueue="text"/>
        <Filters><FilterIpRange not="0" min="10.0.0.0" max="10.0.1.0"/></Filters></PortPrinter>""",
        "</Printers>",
    ]
)


def xlsx(rows):
    """Return a workbook with a cover sheet, and these rows on its second sheet."""
    book = openpyxl.Workbook()
    book.active.append(["Only a cover"])
    sheet = book.create_sheet("List")
    for row in rows:
        sheet.append([None if cell == "" else cell for cell in row])
    book.save(out := io.BytesIO())
    return out.getvalue()


def printui_export(devmode):
    """Return a file such as `printui /Ss` writes, with this DEVMODE and one registry value."""
    value = RECORD.pack(44, 10, 24, 32, 40, 4) + "Key\0Nam\0".encode("utf-16-le") + bytes(4)
    record = RECORD.pack(24 + len(devmode), 0, 24, 24, 24, len(devmode)) + devmode
    return struct.pack("<9Q", 72, 72, 1, 116, 116, 0, 0, 0, 0) + value + record


def queue(number, driver=packages.MODEL, **fields):
    """Return the fields of a shared queue and its port, for `server_export`."""
    address = f"127.0.{number // 250}.{number % 250 + 1}"
    names = {"Name": f"Büro {number}", "ShareName": f"p{number}", "Shared": "True"}
    port = {"PortName": f"IP_{number}", "PrinterHostAddress": address, "PortNumber": "9100"}
    return names | port | {"DriverName": driver, "PermissionSDDL": OPEN_TO_ALL} | fields


def queue_settings(name, number):
    """Return a queue's DEVMODE. The paper alternates, so each driver gets two profiles."""
    return DevMode.plain().changed(name, {"paper": ["A4", "A3"][number % 2]}).encode()


def server_export(queues, drivers):
    """Return a zip such as export-server.ps1 writes. `drivers` maps each model to its files."""
    store, files = r"C:\Windows\System32\DriverStore\FileRepository", {}
    for number, own in enumerate(drivers.values()):
        files |= {
            f"drivers/d{number}/{name}".replace("/", "\\"): data for name, data in own.items()
        }
    for number, each in enumerate(queues):
        files[rf"settings\{number}.dat"] = printui_export(queue_settings(each["Name"], number))
    server = {
        "Format": 1,
        "Name": "OLD",
        "Printers": queues,
        "Ports": [each | {"Name": each["PortName"]} for each in queues],
        "Drivers": [
            {"Name": n, "InfPath": rf"{store}\d{at}\a.inf"} for at, n in enumerate(drivers)
        ],
    }
    return packages.zipped(files | {"server.json": json.dumps(server).encode()})


ACME = {packages.MODEL: packages.driver_files()}
