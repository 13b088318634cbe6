"""Answers the actions of windows.ps1, and refuses what Windows is documented to refuse."""

import hashlib
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from tests.support.environment import program

MACHINE = "HKEY_LOCAL_MACHINE"
DEFAULTS = r"HKEY_CURRENT_USER\Software\Microsoft\Windows NT\CurrentVersion\Windows"
CONNECTIONS = r"HKEY_CURRENT_USER\Printers\Connections"
READING = {"Say", "Groups", "Keys", "Read", "Values", "Drivers", "Ports", "Printers", "Tasks"}
_OPEN_TO_USERS = READING | {"Write", "SetDefault", "RemoveConnection"}
PUBLISHER_NOT_TRUSTED = 0xE0000242 - 2**32


class RefusalError(Exception):
    pass


def require(holds, complaint):
    if not holds:
        raise RefusalError(complaint)


class Queue(NamedTuple):
    port: str
    driver: str
    location: str = ""
    comment: str = ""


class Windows:
    """Its methods in capitals are the actions."""

    def __init__(self, root, name):
        self.repository = root / "System32/DriverStore/FileRepository"
        self.repository.mkdir(parents=True)
        self.printers, self.ports, self.drivers, self.tasks = {}, {}, {}, {}
        self.trusted, self.grants, self.said = [], {}, []
        self.groups, self.user = {"computer": [rf"S-1-5-21-1-5=CORP\{name}$"]}, None
        self.needs_trust, self.pnputil_code = False, 0
        self.registry = defaultdict(dict)
        system = rf"{MACHINE}\SYSTEM\CurrentControlSet"
        self.environment = self.registry[rf"{system}\Control\Session Manager\Environment"]
        self.environment["PROCESSOR_ARCHITECTURE"] = "AMD64"
        network = {"Hostname": name, "Domain": "corp.example"}
        self.registry[rf"{system}\Services\Tcpip\Parameters"] = network
        policy = rf"{MACHINE}\SOFTWARE\Microsoft\Windows\CurrentVersion\Group Policy\State\Machine"
        self.registry[policy]["Distinguished-Name"] = f"CN={name},OU=Sales,DC=corp,DC=example"

    def perform(self, action, arguments):
        require(not self.user or action in _OPEN_TO_USERS, "Access is denied.")
        return [str(each) for each in getattr(self, action)(*arguments) or []]

    def key(self, path, user=None):
        return path.replace("HKEY_CURRENT_USER", rf"HKEY_USERS\{user or self.user}")

    def default_of(self, user):
        return self.registry[self.key(DEFAULTS, user)].get("Device", "").partition(",")[0]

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
        return self.drivers

    def AddDriver(self, model, inf):
        require(self.repository in Path(inf).parents, "The INF is not in the driver store.")
        text = Path(inf).read_text(errors="replace")
        require(f'"{model}"' in text, "The specified driver does not exist in the driver store.")
        self.drivers[model] = text.partition("DriverVer")[2].split(",")[1].split()[0]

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
        self.ports.setdefault(port, ())
        self.printers[name] = Queue(port, driver, location, comment)

    def SetPrinter(self, name, driver, location, comment):
        require(name in self.printers and driver in self.drivers, "It does not exist.")
        self.printers[name] = Queue(self.printers[name].port, driver, location, comment)

    def RenamePrinter(self, name, new_name):
        require(name in self.printers, "The specified printer does not exist.")
        self._check_new_name(new_name)
        self.printers[new_name] = self.printers.pop(name)

    def RemovePrinter(self, name):
        require(self.printers.pop(name, None), "The specified printer does not exist.")

    def SetDefault(self, name):
        require(self.user and self._named(name), "There is no printer called that.")
        self.registry[self.key(DEFAULTS)]["Device"] = f"{name},winspool,Ne00:"

    def RemoveConnection(self, path):
        key = self.key(CONNECTIONS) + "\\" + path.replace("\\", ",")
        require(self.registry.pop(key, None) is not None, "This connection does not exist.")

    def Tasks(self):
        return self.tasks

    def AddTask(self, name, xml):
        self.tasks[name] = ElementTree.fromstring(xml)

    def StartTask(self, name):
        require(name in self.tasks, "The system cannot find the file specified.")

    def RemoveTask(self, name):
        require(self.tasks.pop(name, None) is not None, "No such task.")
