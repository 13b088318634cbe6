"""Checks that a driver's DLLs are compiled for the processor that its INF lists."""

from collections.abc import Mapping

from drivers.archives.pe import Program
from drivers.archives.windows import Architecture
from drivers.inf.findings import Fit

# The other processors whose code each processor can run. A driver may have helper DLLs for those.
_ALSO_RUNS = {
    Architecture.AMD64: {Architecture.X86},
    Architecture.IA64: {Architecture.X86},
    Architecture.ARM64: {Architecture.X86, Architecture.AMD64, Architecture.ARM},
}


def built_for_another(
    architecture: Architecture, libraries: Mapping[str, Program], modules: set[str]
) -> list[str]:
    """Return the DLLs that stop the driver from loading on this processor, or an empty list.

    The spooler loads the render and configuration `modules`, so they decide. If those modules are
    Windows' own, the vendor's plug-ins are among the other DLLs, and the majority decides.
    """
    deciding = {name: each for name, each in libraries.items() if name in modules}
    judged = deciding or {name: each for name, each in libraries.items() if not each.runs_anywhere}
    foreign = {
        name: each.architecture
        for name, each in judged.items()
        if each.architecture not in (architecture, None)
    }
    native = len(judged) - len(foreign)
    unusable = sum(each not in _ALSO_RUNS.get(architecture, ()) for each in foreign.values())
    if deciding or not native or unusable >= native:
        return [f"{name} ({built_for})" for name, built_for in sorted(foreign.items())]
    return []


def fit_for(architecture: Architecture, libraries: Mapping[str, Program]) -> Fit:
    """Return how well the DLLs suit this processor.

    Resource-only DLLs count too. They load anywhere, but their headers still show which processor
    the driver package is meant for.
    """
    built_for = {each.architecture for each in libraries.values() if each.architecture}
    if architecture in built_for:
        return Fit.NATIVE
    is_foreign = built_for and built_for.isdisjoint(_ALSO_RUNS.get(architecture, ()))
    return Fit.FOREIGN if is_foreign else Fit.UNKNOWN
