"""Answers the actions of windows.ps1, and refuses what Windows is documented to refuse.

`modes` turns on behaviours that people have reported, but that Microsoft does not document:

    rename wipes defaults   a renamed printer has the driver's own defaults again
    keeps newer driver      Add-PrinterDriver succeeds, but leaves a newer version in place
    refuses older driver    Add-PrinterDriver fails on an older version
    terminal                Windows Terminal is the console, and ignores -WindowStyle
    http printing allowed   DisableHTTPPrinting does not stop a printer from being added
    protected by user       a user has turned protected print mode on, which no policy shows
    slow ipp printer        a class driver's printer appears only after the agent has waited
    stuck ipp printer       such a printer appears only when `finish_adding` is called
    jobs print              the jobs in every queue have printed once the agent has waited

winspool.c has the modes for the spooler's API.
"""

import hashlib
import shutil
import struct
import subprocess
import uuid
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import httpx

from printers.protocol.ipp.codes import GroupTag, Operation
from tests.support.environment import program
from tests.support.ipp_client import call

MACHINE = "HKEY_LOCAL_MACHINE"
DEFAULTS = r"HKEY_CURRENT_USER\Software\Microsoft\Windows NT\CurrentVersion\Windows"
CONNECTIONS = r"HKEY_CURRENT_USER\Printers\Connections"
READING = {"Say", "Groups", "Keys", "Read", "Values", "Drivers", "Ports", "Printers", "Tasks"}
READING |= {"Driver", "DriverRows", "TokenGroups", "Shell", "IsProtected", "Sleep"}
CLASS_DRIVER = "Microsoft IPP Class Driver"
POLICIES = rf"{MACHINE}\SOFTWARE\Policies\Microsoft\Windows NT\Printers"
_OPEN_TO_USERS = READING | {"Write", "SetDefault", "RemoveConnection"}
PUBLISHER_NOT_TRUSTED = 0xE0000242 - 2**32


class RefusalError(Exception):
    pass


def require(condition, message):
    if not condition:
        raise RefusalError(message)


def _hash(name):
    """Hash a printer's name as winspool.c does, to find the printer's files."""
    units = memoryview(name.encode("utf-16-le")).cast("H")
    return sum(unit * 31**at for at, unit in enumerate(units)) % 2**32


def _version_in(inf):
    return Path(inf).read_text(errors="replace").partition("DriverVer")[2].split(",")[1].split()[0]


def _packed(version):
    return sum(
        int(each) << shift for each, shift in zip(version.split("."), (48, 32, 16, 0), strict=False)
    )


class Queue(NamedTuple):
    port: str
    driver: str
    location: str = ""
    comment: str = ""


class Windows:
    """The state of one PC. Each capitalized method carries out the action of that name."""

    def __init__(self, root, name):
        self.repository = root / "System32/DriverStore/FileRepository"
        self.repository.mkdir(parents=True)
        self.spooler = root / "spooler"
        self.spooler.mkdir()
        self.modes, self.infs, self.logged_on = set(), {}, []
        self.printers, self.ports, self.drivers, self.tasks = {}, {}, {}, {}
        self.trusted, self.grants, self.said = [], {}, []
        self.groups, self.user = {"computer": [rf"S-1-5-21-1-5=CORP\{name}$"]}, None
        self.uuids, self._adding = {}, {}
        self.slept = 0  # In seconds.
        self.needs_trust, self.pnputil_code = False, 0
        self.registry = defaultdict(dict)
        system = rf"{MACHINE}\SYSTEM\CurrentControlSet"
        self.environment = self.registry[rf"{system}\Control\Session Manager\Environment"]
        self.environment["PROCESSOR_ARCHITECTURE"] = "AMD64"
        self.registry[rf"{system}\Control\Print\Providers\Internet Print Provider"] = {}
        network = {"Hostname": name, "Domain": "corp.example"}
        self.registry[rf"{system}\Services\Tcpip\Parameters"] = network
        policy = rf"{MACHINE}\SOFTWARE\Microsoft\Windows\CurrentVersion\Group Policy\State\Machine"
        self.registry[policy]["Distinguished-Name"] = f"CN={name},OU=Sales,DC=corp,DC=example"

    def perform(self, action, arguments):
        require(not self.user or action in _OPEN_TO_USERS, "Access is denied.")
        if (forced := self.spooler / "forced driver install").exists():
            self._use_driver(*forced.read_text("utf-16-le").split("\0"))
            forced.unlink()
        return [str(each) for each in getattr(self, action)(*arguments) or []]

    def key(self, path, user=None):
        return path.replace("HKEY_CURRENT_USER", rf"HKEY_USERS\{user or self.user}")

    def default_of(self, user):
        return self.registry[self.key(DEFAULTS, user)].get("Device", "").partition(",")[0]

    def files_of(self, printer):
        return list(self.spooler.glob(f"{_hash(printer)} *"))

    def add_job(self, printer, user="ann", status=0):
        with self._jobs_file(printer).open("ab") as file:
            file.write(struct.pack("<i60s", status, user.encode("utf-16-le")))

    def has_jobs(self, printer):
        return self._jobs_file(printer).exists()

    def _jobs_file(self, printer):
        return self.spooler / f"{_hash(printer)} jobs listed"

    def shows_window(self, task):
        """Return whether a user sees a console window when this task starts."""
        command, arguments = (
            self.tasks[task].findtext(f".//{{*}}{n}") for n in ("Command", "Arguments")
        )
        if command.endswith("conhost.exe"):
            return not arguments.startswith("--headless ")
        return "terminal" in self.modes or "-WindowStyle Hidden" not in arguments

    def _named(self, name):
        return next((each for each in self.printers if each.lower() == name.lower()), None)

    def _check_new_name(self, name):
        require(not self._named(name), "The specified printer already exists.")
        require(len(name) <= 220 and not set(name) & set("\\,!"), "The printer name is invalid.")

    def Say(self, line):
        self.said.append(line)

    def Groups(self, account):
        groups = self.groups["computer" if account else self.user]
        require(groups is not None, "There are currently no logon servers available.")
        return groups

    def TokenGroups(self, token):
        return self.groups[self.logged_on[int(token) - 1]]

    def Shell(self):
        return ["5.1, FullLanguage"]

    def Keys(self, key):
        prefix = f"{self.key(key)}\\"
        below = (each.removeprefix(prefix) for each in self.registry if each.startswith(prefix))
        return dict.fromkeys(each.partition("\\")[0] for each in below)

    def Values(self, key):
        return [each for pair in self.registry.get(self.key(key), {}).items() for each in pair]

    def Read(self, key, name):
        values = self.registry.get(self.key(key), {})
        return [values[name]] if name in values else []

    def Write(self, key, name, kind, value):
        require(not self.user or key.startswith("HKEY_CURRENT_USER"), "Access is denied.")
        self.registry[self.key(key)][name] = value

    def Run(self, name, *arguments):
        return [getattr(self, f"_{name.removesuffix('.exe')}")(*arguments)]

    def _icacls(self, path, inheritance, grant, *grants):
        assert (inheritance, grant) == ("/inheritance:r", "/grant:r")
        self.grants[Path(path).name] = set(grants)
        return 0

    def _expand(self, cabinet, selection, folder):
        assert selection == "-F:*"
        return subprocess.run([program("cabextract"), "-q", "-d", folder, cabinet]).returncode

    def _pnputil(self, verb, inf):
        assert verb == "/add-driver"
        if self.needs_trust and not self.trusted:
            return PUBLISHER_NOT_TRUSTED
        inf = Path(inf)
        if self.pnputil_code in (0, 259, 3010):
            digest = hashlib.sha256(inf.read_bytes()).hexdigest()[:16]
            architecture = self.environment["PROCESSOR_ARCHITECTURE"]
            staged = self.repository / f"{inf.name}_{architecture}_{digest}".lower()
            shutil.copytree(inf.parent, staged, dirs_exist_ok=True)
        return self.pnputil_code

    def _certutil(self, force, verb, store, path):
        assert (force, verb, store) == ("-f", "-addstore", "TrustedPublisher")
        self.trusted.append(Path(path).read_bytes())
        return 0

    def Drivers(self):
        """List the drivers. Only the agent of commit 55f7733 uses this action."""
        return self.drivers

    def DriverRows(self):
        environment = {"AMD64": "Windows x64", "ARM64": "Windows arm64"}.get(
            self.environment["PROCESSOR_ARCHITECTURE"], ""
        )
        for model, version in self.drivers.items():
            yield from (model, environment, _packed(version), self.infs.get(model, ""))

    def Driver(self, model, environment):
        cells = list(self.DriverRows())
        rows = (cells[at : at + 4] for at in range(0, len(cells), 4))
        return next((row[2:] for row in rows if row[:2] == [model, environment]), [])

    def AddDriver(self, model, inf):
        require(self.repository in Path(inf).parents, "The INF is not in the driver store.")
        text = Path(inf).read_text(errors="replace")
        require(f'"{model}"' in text, "The specified driver does not exist in the driver store.")
        is_older = _packed(_version_in(inf)) < _packed(self.drivers.get(model, "0"))
        require(not is_older or "refuses older driver" not in self.modes, "It is blocked.")
        if not is_older or "keeps newer driver" not in self.modes:
            self._use_driver(model, inf)

    def _use_driver(self, model, inf):
        self.drivers[model], self.infs[model] = _version_in(inf), inf

    def Ports(self):
        return self.ports

    def AddPort(self, name, *place):
        require(name not in self.ports and "://" not in name, "The port cannot be added.")
        self.ports[name] = place

    AddLprPort = AddPort

    def RemovePort(self, name):
        require(all(each.port != name for each in self.printers.values()), "The port is in use.")
        self.ports.pop(name, None)

    def Printers(self):
        return [cell for name, queue in self.printers.items() for cell in (name, *queue)]

    def AddPrinter(self, name, driver, port, location, comment):
        self._check_new_name(name)
        require(driver in self.drivers, "The specified driver does not exist.")
        require(port in self.ports or port.startswith("http"), "The port does not exist.")
        require(len(port) < 260, "The port's name is too long.")
        is_forbidden = self.registry[POLICIES].get("DisableHTTPPrinting") == "1" and "://" in port
        require(not is_forbidden or "http printing allowed" in self.modes, "The name is invalid.")
        self.ports.setdefault(port, ())
        self.printers[name] = Queue(port, driver, location, comment)

    def IsProtected(self):
        return ["protected by user" in self.modes]

    def AddClassDriver(self, name):
        require(name == CLASS_DRIVER, "The specified driver does not exist in the driver store.")
        self.drivers[name] = "10.0"

    def AddIppPrinter(self, name, url):
        """Add a class driver printer. Windows reportedly ignores `name`, and compares UUIDs."""
        require(CLASS_DRIVER in self.drivers, "The specified driver does not exist.")
        with httpx.Client(trust_env=False) as http:
            answer = call(http, url, Operation.GET_PRINTER_ATTRIBUTES, version=(2, 0))
        told = answer.group(GroupTag.PRINTER)
        require(told.text("printer-uuid") and told.texts("media-size-supported"), "Not found.")
        port = f"WSD-{uuid.uuid4()}"
        known = [self.uuids.get(each.port) for each in self.printers.values()]
        require(told.text("printer-uuid") not in known, "The specified printer already exists.")
        self._check_new_name(told.text("printer-name"))
        self.uuids[port] = told.text("printer-uuid")
        self._adding[told.text("printer-name")] = Queue(port, CLASS_DRIVER)
        if not self.modes & {"slow ipp printer", "stuck ipp printer"}:
            self.finish_adding()

    def Sleep(self, seconds):
        self.slept += int(seconds)
        if "jobs print" in self.modes:
            for path in self.spooler.glob("* jobs listed"):
                path.unlink()
        if "stuck ipp printer" not in self.modes:
            self.finish_adding()

    def finish_adding(self):
        self.printers |= self._adding
        self._adding = {}

    def SetPrinter(self, name, driver, location, comment):
        require(name in self.printers and driver in self.drivers, "It does not exist.")
        self.printers[name] = Queue(self.printers[name].port, driver, location, comment)

    def RenamePrinter(self, name, new_name):
        require(name in self.printers, "The specified printer does not exist.")
        self._check_new_name(new_name)
        self.printers[new_name] = self.printers.pop(name)
        for path in self.files_of(name):
            if "rename wipes defaults" in self.modes and path != self._jobs_file(name):
                path.unlink()
            else:
                path.rename(path.with_name(f"{_hash(new_name)} {path.name.partition(' ')[2]}"))

    def RemovePrinter(self, name):
        require(self.printers.pop(name, None), "The specified printer does not exist.")
        for path in self.files_of(name):
            path.unlink()

    def AddConnection(self, url):
        self.AddPrinter("A printer on the web", next(iter(self.drivers)), url, "", "")

    def SetDefault(self, name):
        require(self.user and self._named(name), "There is no printer called that.")
        self.registry[self.key(DEFAULTS)]["Device"] = f"{name},winspool,Ne00:"

    def RemoveConnection(self, path):
        key = self.key(CONNECTIONS) + "\\" + path.replace("\\", ",")
        require(self.registry.pop(key, None) is not None, "This connection does not exist.")
        self._jobs_file(path).unlink(missing_ok=True)

    def Tasks(self):
        return self.tasks

    def AddTask(self, name, xml):
        self.tasks[name] = ElementTree.fromstring(xml)

    def StartTask(self, name):
        require(name in self.tasks, "The system cannot find the file specified.")

    def RemoveTask(self, name):
        require(self.tasks.pop(name, None) is not None, "No such task.")
