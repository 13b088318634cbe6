"""Runs the agent's code on the stand-in: under Mono, or as whole scripts under PowerShell 7."""

import base64
import os
import re
import shutil
import subprocess
from pathlib import Path

from printers.agent import packaging
from printers.protocol.windows.devmode import DevMode
from tests.support import released
from tests.support.environment import isolated_environment, program
from tests.support.pc.windows import READING, RefusalError, Windows

HERE = Path(__file__).parent
QUIET_POWERSHELL = {
    "POWERSHELL_TELEMETRY_OPTOUT": "1",
    "POWERSHELL_UPDATECHECK": "Off",
    "DOTNET_SYSTEM_GLOBALIZATION_INVARIANT": "1",
}
# Matches a single-quoted PowerShell string.
STRING = "['‘’‚‛]((?:[^'‘’‚‛]|['‘’‚‛]{2})*)['‘’‚‛]"


def compile_agent(folder, code=None):
    """Compile the agent as C# 5 with only windows.ps1's assemblies, and the stand-in DLLs."""
    (folder / "Agent.cs").write_text(code or packaging.code())
    named = re.search(r"assemblies = (.*)", (packaging.SOURCES / "windows.ps1").read_text())[1]
    references = [f"-r:{name}" for name in ("System", *re.findall(r"'(.*?)'", named))]
    options = ["-langversion:5", "-noconfig", "-warnaserror", "-out:agent.exe", *references]
    subprocess.run([program("mcs"), *options, "Agent.cs", HERE / "host.cs"], cwd=folder, check=True)
    library = ["-shared", "-fPIC", "-o", "winspool.drv", HERE / "winspool.c"]
    subprocess.run([program("gcc"), *library], cwd=folder, check=True)
    for name in ("wtsapi32.dll", "netapi32.dll", "kernel32.dll"):
        shutil.copy(folder / "winspool.drv", folder / name)
    return folder


def compile_released_agent(folder, commit):
    sources = released.check_out(folder / "release", commit) / "printers/deployment/agent"
    code = "\n".join(
        ["#pragma warning disable", *map(Path.read_text, sorted(sources.glob("*.cs")))]
    )
    return compile_agent(folder / "release", code)


class Pc(Windows):
    """Runs the agent in a child process, and answers its actions.

    `changes` lists the actions of the last run that changed something. `refused` makes an action
    fail: always if its value is "", or else when that value is an argument. `kill_after` kills
    the process after that many changes.
    """

    def __init__(self, built, root, name="PC-1"):
        super().__init__(root / "Windows", name)
        self.built, self.root, self.folder = built, root, root / "Programs/WPRN"
        self.env = isolated_environment() | {
            "SystemRoot": str(root / "Windows"),
            "ProgramFiles": str(root / "Programs"),
            "SPOOLER": str(self.spooler),
            "LD_LIBRARY_PATH": str(built),
            "HOME": str(root),
            **QUIET_POWERSHELL,
        }
        self.changes, self.refused, self.kill_after = [], {}, None

    def agent(self, task="machine", source=None, user=None):
        return self._mono(["agent", task, self.folder, source or self.folder], user)

    def single(self, script, task, source="", trust=False):
        """Run a single printer's script under Mono, with the plans taken from its text."""
        listed = re.search(r"\$Plans = @\((.*?)\r\n\)", script.decode(), re.DOTALL)[1]
        plans = [re.sub("['‘’‚‛](['‘’‚‛])", r"\1", each) for each in re.findall(STRING, listed)]
        return self._mono(["single", task, self.folder, source, trust, *plans])

    def powershell(self, script, *arguments, user=None):
        command = [program("pwsh"), "-NoProfile", "-NonInteractive", "-File", HERE / "cmdlets.ps1"]
        return self._run([*command, script, *arguments], user)

    def _mono(self, arguments, user=None):
        return self._run([program("mono"), self.built / "agent.exe", *arguments], user)

    def _run(self, command, user):
        """Answer the process until it ends. Return its exit code, which Linux cuts to one byte."""
        self.changes, self.said, self.user = [], [], user
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        env = (
            self.env
            | {"SESSIONS": str(len(self.logged_on))}
            | ({"SPOOLER_USER": user} if user else {})
        )
        with subprocess.Popen(list(map(str, command)), env=env, **pipes) as process:
            for line in process.stdout:
                if not line.startswith(b"? "):
                    self.said.append(line.decode().strip())
                    continue
                action, *arguments = line.decode().rstrip("\n").split(" ")[1:]
                status, answer = self._answer(
                    action, [base64.b64decode(a).decode() for a in arguments]
                )
                if len(self.changes) == self.kill_after:
                    process.kill()
                    break
                encoded = [base64.b64encode(each.encode()) for each in answer]
                os.write(process.stdin.fileno(), b" ".join([status, *encoded]) + b"\n")
        return process.returncode

    def _answer(self, action, arguments):
        try:
            if action in self.refused and self.refused[action] in ("", *arguments):
                raise RefusalError("The print spooler refused.")
            answer = self.perform(action, arguments)
        except RefusalError as refusal:
            return b"error", [str(refusal)]
        if action not in READING:
            self.changes.append(arguments[0] if action == "Run" else action)
        return b"ok", answer

    @property
    def output(self):
        return "\n".join(self.said)

    def settings_of(self, name, user="pc"):
        """Return a printer's defaults for the PC or for a user, and its registry values."""
        found = {}
        for path in self.files_of(name):
            _, kind, owner = path.name.split(" ", 2)
            if kind == "value":
                found[owner] = path.read_bytes()
            elif owner == user:
                found |= DevMode.decode(path.read_bytes()).describe()
        return found
