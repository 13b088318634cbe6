"""Works out what one INF offers to one processor, which files that needs, and if they suit it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from drivers.archives import limits, paths, pe
from drivers.archives.contents import DAMAGED, Contents
from drivers.archives.pe import Program
from drivers.archives.tree import PackageFile, Tree
from drivers.archives.windows import Architecture, WindowsVersion, versions_on
from drivers.inf.findings import ArchitectureFindings, DllFit, ModelFindings
from drivers.inf.printer_inf import Copies, Model, Modules, Platform, catalog_name, is_v4
from drivers.inf.sources import Lookup, SourceDisks, companions_of, files_of
from drivers.inf.syntax import Inf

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


def fit_for(architecture: Architecture, libraries: Mapping[str, Program]) -> DllFit:
    """Return how well the DLLs suit this processor.

    Resource-only DLLs count too. They load anywhere, but their headers still show which processor
    the driver package is meant for.
    """
    built_for = {each.architecture for each in libraries.values() if each.architecture}
    if architecture in built_for:
        return DllFit.NATIVE
    is_foreign = built_for and built_for.isdisjoint(_ALSO_RUNS.get(architecture, ()))
    return DllFit.FOREIGN if is_foreign else DllFit.UNKNOWN


_INBOX_FILES = frozenset(
    """
    unidrv.dll unidrvui.dll unidrv.hlp unires.dll stdnames.gpd stddtype.gdl stdschem.gdl
    stdschmx.gdl ttfsub.gpd locale.gpd msxpsinc.gpd pjl.gpd pjlmon.dll pclxl.dll pclxl.gpd
    p6disp.gpd p6font.gpd pcl4res.dll pcl5eres.dll pcl5ures.dll pscript5.dll ps5ui.dll pscript.hlp
    pscript.ntf pscrptfe.ntf ps_schm.gdl msxpsinc.ppd mxdwdrv.dll xpssvcs.dll plotter.dll
    plotui.dll plotui.hlp printconfig.dll winprint.dll ntprint.inf ntprint.cat
    """.split()  # noqa: SIM905
) | {"srgb color space profile.icm"}


def comes_with_windows(name: str) -> bool:
    return name.lower() in _INBOX_FILES


_FIRST_WITH_V4 = WindowsVersion(6, 2)


@dataclass(frozen=True)
class ModelOffer:
    """The models and files for a group of Windows versions that read the same INF sections."""

    versions: list[str]
    models: list[Model]
    copies: Copies
    dropped: dict[str, str]  # Why each of the other models cannot be installed.


def offers_of(platform: Platform) -> list[ModelOffer]:
    """Return the INF's offers, the one for the newest Windows first.

    A model's details come from its first offer, and so describe what current Windows installs.
    """
    readers: dict[tuple[str, ...], list[str]] = {}
    for version in versions_on(platform.architecture):
        if version >= _FIRST_WITH_V4 or not is_v4(platform.inf):
            readers.setdefault(platform.models_sections(version), []).append(str(version))
    return [
        _offer(platform, sections, versions) for sections, versions in reversed(readers.items())
    ]


def _offer(platform: Platform, sections: tuple[str, ...], versions: list[str]) -> ModelOffer:
    listed = platform.models(sections)
    faults = {model: _fault(platform, model) for model in listed if not model.is_core_driver}
    models = [model for model, fault in faults.items() if not fault]
    usable = {model.name for model in models}
    return ModelOffer(
        versions,
        models,
        platform.copies(model.install_section for model in listed) if models else Copies(),
        {model.name: fault for model, fault in faults.items() if model.name not in usable},
    )


def _fault(platform: Platform, model: Model) -> str:
    """Return why a model cannot be installed, or "" if it can."""
    if platform.inf.lacks_string(model.name):
        return "its name is not defined in [Strings]"
    if len(model.name) > limits.MODEL_CHARACTERS:
        return f"its name is longer than Windows' limit of {limits.MODEL_CHARACTERS} characters"
    if not platform.install_section(model.install_section):
        return f"its install section [{model.install_section[:80]}] is missing"
    return ""


_V4_MODULES = Modules(render="mxdwdrv.dll", configuration="PrintConfig.dll", data="")


class PlatformAnalysis:
    """One INF on one processor. Each property is derived from `offers` when first needed."""

    def __init__(
        self,
        file: PackageFile,
        inf: Inf,
        architecture: Architecture,
        tree: Tree,
        contents: Contents,
    ) -> None:
        self.file = file
        self.architecture = architecture
        self._inf = inf
        self._tree = tree
        self._contents = contents
        self._platform = Platform(inf, architecture)
        self._disks = SourceDisks(inf, paths.folder_of(file.path), architecture, tree, contents)
        self.catalog_name = catalog_name(inf, architecture)
        self.catalog = self._disks.beside_inf(self.catalog_name)
        self.offers = offers_of(self._platform)

    @property
    def has_models(self) -> bool:
        return any(offer.models for offer in self.offers)

    @property
    def dropped(self) -> dict[str, str]:
        """Return the reason for each model that cannot be installed, by the model's name."""
        return {name: why for offer in self.offers for name, why in offer.dropped.items()}

    @cached_property
    def required(self) -> dict[str, Lookup]:
        """Return the lookup of each file that the INF copies, by folded source name."""
        return {paths.fold(source): lookup for (_, source), lookup in self._copied.items()}

    @property
    def unlisted(self) -> list[str]:
        """Return the files that are present and copied, but not listed in [SourceDisksFiles]."""
        present = (name for (_, name), lookup in self._copied.items() if lookup.sources)
        return [name for name in present if not self._disks.is_listed(name)]

    @property
    def absent_infs(self) -> dict[str, None]:
        """Return the INFs that CopyINF names, and that neither the upload nor Windows has."""
        names = (name for offer in self.offers for name in offer.copies.infs)
        absent = (name for name in names if not self._disks.beside_inf(name))
        return {name: None for name in absent if not comes_with_windows(paths.name_of(name))}

    @property
    def required_classes(self) -> dict[str, None]:
        """Return the class drivers that a Type 4 driver's manifests require."""
        named = (each.value("DriverConfig", "RequiredClass") for each in self._manifests.values())
        return dict.fromkeys(filter(None, named))

    @property
    def false_libraries(self) -> list[str]:
        """Return the files that are named as DLLs but are not PE files."""
        lookups = {name: self._installed[name] for name, each in self._programs.items() if not each}
        return [
            name for name, each in lookups.items() if each.found or DAMAGED in each.faults.values()
        ]

    def findings(self, copied_for_others: set[str]) -> ArchitectureFindings:
        """Return the findings for this processor.

        `copied_for_others` holds the files that only other processors copy, which are left out.
        """
        libraries = {name: program for name, program in self._programs.items() if program}
        loaded = {
            paths.fold(name)
            for model in self._models.values()
            for name in (model.modules.render, model.modules.configuration)
        }
        wrong_processor = built_for_another(self.architecture, libraries, loaded)
        usable = [] if wrong_processor else [offer for offer in self.offers if offer.models]
        newest = (model.name.lower() for model in self._platform.newest_models())
        names = {name.lower(): name for name in self._models}
        sources = [source for lookup in self.required.values() for source in lookup.sources]
        return ArchitectureFindings(
            models=[names[name] for name in dict.fromkeys(newest) if name in names],
            all_models=self._models,
            files=sorted(map(self.relative, self._download_files(copied_for_others))),
            dependent_files=sorted(self._installed.keys() - self._module_names),
            in_cabinets=sorted({source.member for source in sources if source.member}),
            missing=_missing(self.required.values()),
            wrong_processor=wrong_processor,
            renames=[f"{s} to {d}" for d, s in self._copied if paths.fold(d) != paths.fold(s)],
            windows=_versions(offer for offer in usable if self._is_complete(offer)),
            windows_missing_files=_versions(each for each in usable if not self._is_complete(each)),
            fit=fit_for(self.architecture, libraries),
            dropped=self.dropped,
        )

    def relative(self, file: PackageFile) -> str:
        """Return the file's path relative to the INF's folder."""
        return file.path.removeprefix(paths.folder_of(self.file.path))

    @cached_property
    def _copied(self) -> dict[tuple[str, str], Lookup]:
        """Return the lookup of each copied file, by destination and source name.

        A file that comes with Windows is left out, unless the driver package has its own copy.
        """
        copies = (each for offer in self.offers for each in offer.copies.files)
        lookups = {(to, name): self._disks.look_up(name) for to, name in copies}
        return {
            (to, name): lookup
            for (to, name), lookup in lookups.items()
            if lookup.sources or not comes_with_windows(name)
        }

    @cached_property
    def _installed(self) -> dict[str, Lookup]:
        """Return the lookup of each copied file, by folded destination name."""
        return {paths.fold(to): lookup for (to, _), lookup in self._copied.items()}

    def _is_complete(self, offer: ModelOffer) -> bool:
        return all(self._copied[each].found for each in offer.copies.files if each in self._copied)

    @cached_property
    def _models(self) -> dict[str, ModelFindings]:
        first: dict[str, Model] = {}
        offers: dict[str, list[ModelOffer]] = {}
        for offer in self.offers:
            for model in offer.models:
                first.setdefault(model.name.lower(), model)
                offers.setdefault(model.name.lower(), []).append(offer)
        sections = map(self._platform.models_sections, versions_on(self.architecture))
        ids = self._platform.device_ids(dict.fromkeys(name for each in sections for name in each))
        return {
            model.name: ModelFindings(_versions(offers[key]), self._modules(model), ids[key])
            for key, model in first.items()
        }

    @cached_property
    def _module_names(self) -> set[str]:
        modules = {model.modules for model in self._models.values()}
        return {paths.fold(name) for each in modules for name in vars(each).values()}

    def _modules(self, model: Model) -> Modules:
        if not is_v4(self._inf):
            return self._platform.modules(model)
        for destination, _ in self._platform.copies([model.install_section]).files:
            if manifest := self._manifests.get(paths.fold(destination)):
                return replace(
                    _V4_MODULES,
                    render=manifest.value("DriverConfig", "DriverFile") or _V4_MODULES.render,
                    data=manifest.value("DriverConfig", "DataFile"),
                )
        return _V4_MODULES

    @cached_property
    def _manifests(self) -> dict[str, Inf]:
        found = self._as_installed("manifest.ini") if is_v4(self._inf) else {}
        readable = {n: path for n, path in found.items() if path.stat().st_size <= limits.INF_BYTES}
        decode = self._tree.encodings.decode
        return {name: Inf(decode(path.read_bytes()), name) for name, path in readable.items()}

    @cached_property
    def _programs(self) -> dict[str, pe.Program | None]:
        return {name: pe.program_at(at) for name, at in self._as_installed(".dll", ".dl_").items()}

    def _as_installed(self, *endings: str) -> dict[str, Path]:
        """Return the expanded files whose destination names have one of these endings."""
        return {
            name: location
            for name, lookup in self._installed.items()
            if name.endswith(endings) and lookup.sources
            if (location := self._contents.installed_form(next(iter(lookup.sources))))
        }

    def _download_files(self, copied_for_others: set[str]) -> set[PackageFile]:
        """Return the files that go into the driver download."""
        # Include files that are listed but never copied. Drivers read such files, and Windows puts
        # them into its driver store.
        listed = [name for name in self._disks.listed_names if name not in copied_for_others]
        uncopied = self._module_names - self._installed.keys()
        lookups = [*self.required.values(), *map(self._disks.look_up, [*listed, *uncopied])]
        named = (
            name for each in self.offers for name in (*each.copies.infs, *each.copies.includes)
        )
        infs = filter(None, map(self._disks.beside_inf, named))
        companions = companions_of(self.file, infs, self.architecture, self._tree, self._contents)
        return {self.file, *filter(None, [self.catalog]), *companions, *files_of(lookups)}


def _missing(lookups: Collection[Lookup]) -> list[str]:
    """Return the names of the missing files.

    A missing cabinet is named in place of its members, unless some of its members were found
    outside it.
    """
    unneeded = {each.absent_cabinet for each in lookups if each.sources} | {""}
    lost = [each for each in lookups if not each.found]
    return sorted({e.expected if e.absent_cabinet in unneeded else e.absent_cabinet for e in lost})


def _versions(offers: Iterable[ModelOffer]) -> list[str]:
    return sorted({version for offer in offers for version in offer.versions}, key=float)
