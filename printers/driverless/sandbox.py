"""Runs a program with no network, none of WPRN's data, and limits on its memory.

The program's files are in memory, so no document is ever on disk unencrypted.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import time
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

from django.conf import settings

MEMORY_BYTES = 2 * 1024**3  # For each process.
FILE_BYTES = 2 * 1024**3  # For all the files that the processes make.
ENVIRONMENT = {"PATH": "/usr/bin:/bin", "TMPDIR": "/tmp", "HOME": "/tmp", "LC_ALL": "C"}
_LOOK_AGAIN_SECONDS = 30
# The programs that are needed, by their Debian package.
_PACKAGES = {
    "bubblewrap": ["bwrap"],
    "fontconfig": ["fc-match"],
    "ghostscript": ["gs"],
    "poppler-utils": ["pdftops"],
    "util-linux": ["prlimit", "setpriv"],
}
# With Python's own files, these are the only paths that a program can read.
_VISIBLE = (
    *("/usr/bin", "/usr/lib", "/usr/lib64", "/usr/share", "/bin", "/lib", "/lib64"),
    *("/etc/alternatives", "/etc/fonts", "/etc/ghostscript", "/etc/ld.so.cache"),
    *("/usr/local/share/fonts", "/var/cache/fontconfig", "/var/lib/ghostscript"),
)
_APPARMOR_SWITCH = Path("/proc/sys/kernel/apparmor_restrict_unprivileged_userns")
_CODE = Path(__file__).resolve().parent.parent  # The package `printers`.
_PYTHON = Path(sys.executable).resolve()


def why_unavailable() -> str:
    """Return what staff must do before documents can be converted, or "" if nothing."""
    return _check_programs(int(time.monotonic() / _LOOK_AGAIN_SECONDS))


@lru_cache(maxsize=1)
def _check_programs(period: int) -> str:
    """Check the programs and the sandbox. `period` only makes the cached result expire."""
    missing = [
        package
        for package, programs in _PACKAGES.items()
        if not all(shutil.which(each, path=ENVIRONMENT["PATH"]) for each in programs)
    ]
    if missing:
        return f"To convert documents, run on the server: apt install {' '.join(missing)}"
    if not (complaint := _try_sandbox()):
        return ""
    cure = "Allow user namespaces for WPRN's service or container."
    if _APPARMOR_SWITCH.exists() and _APPARMOR_SWITCH.read_text().strip() == "1":
        cure = "AppArmor forbids it. Install the profile deploy/wprn.apparmor, and restart WPRN."
    return (
        "Documents cannot be converted, because the sandbox program (bubblewrap) cannot start. "
        f"{cure} Its error: {complaint}"
    )


_has_worked = False


def _try_sandbox() -> str:
    """Start Python in the sandbox, and return the error, or "". A success is cached for good."""
    global _has_worked
    if not _has_worked:
        result = subprocess.run(python_command(""), capture_output=True, env=ENVIRONMENT)
        if result.returncode:
            return result.stderr.decode(errors="replace").strip()[:200] or "none given"
        _has_worked = True
    return ""


@cache
def _library_folders() -> list[str]:
    """Return the folders in which the converter's libraries are installed."""
    found = (find_spec(name) for name in ("pikepdf", "PIL", "pypdfium2", "lxml", "packaging"))
    return sorted({str(Path(each.origin).parent.parent) for each in found if each and each.origin})


def python_command(code: str) -> list[str]:
    """Return the command that runs Python code in the sandbox. It can import from `printers`."""
    folders = [str(_CODE.parent), *_library_folders()]
    preamble = f"import sys; sys.path += {folders!r}\n"
    return command(str(_PYTHON), "-I", "-S", "-c", preamble + code)


def command(*program: str) -> list[str]:
    """Return the command that runs a program in the sandbox."""
    python = [sysconfig.get_config_var(name) for name in ("DESTLIB", "DESTSHARED", "LIBDIR")]
    python += [os.path.join(sys.base_prefix, sys.platlibdir), str(_PYTHON)]  # noqa: PTH118
    visible = [*_VISIBLE]
    for path in sorted({*filter(None, python), *_library_folders(), str(_CODE)}):
        if not any(Path(path).is_relative_to(each) for each in visible):
            visible.append(path)
    own_folders = {Path(each).resolve() for each in (settings.DATA_DIR, settings.SCRATCH_DIR)}
    hidden = [str(f) for f in own_folders if f.is_dir() and any(map(f.is_relative_to, visible))]
    return [
        # bubblewrap refuses to start with the capability that lets a service use port 80.
        *("setpriv", "--ambient-caps=-all", "--inh-caps=-all"),
        *(
            "nice",
            "-n",
            "19",
            "prlimit",
            f"--as={MEMORY_BYTES}",
            f"--fsize={FILE_BYTES}",
            "--core=0",
        ),
        *("bwrap", "--unshare-all", "--unshare-user", "--die-with-parent", "--cap-drop", "ALL"),
        *("--uid", "65534", "--gid", "65534", "--size", str(FILE_BYTES), "--tmpfs", "/tmp"),
        *(word for path in visible for word in ("--ro-bind-try", path, path)),
        *(word for path in hidden for word in ("--tmpfs", path, "--remount-ro", path)),
        *(word for path in ("/dev/null", "/dev/urandom") for word in ("--dev-bind", path, path)),
        *("--remount-ro", "/", *program),
    ]
