"""What one INF offers to one architecture, and which files that takes."""

from collections.abc import Iterable
from dataclasses import replace

from drivers.formats import limits, paths, pe
from drivers.formats.contents import Contents, Source
from drivers.formats.findings import ArchitectureFindings, ModelFindings
from drivers.formats.inbox import comes_with_windows
from drivers.formats.inf import Inf
from drivers.formats.printer_files import read_inf
from drivers.formats.printer_inf import Copies, Model, Modules, Platform, catalog_name, is_v4
from drivers.formats.processors import built_for_another
from drivers.formats.sources import Lookup, SourceDisks
from drivers.formats.tree import PackageFile, Tree
from drivers.formats.windows import Architecture, WindowsVersion, versions_on

_FIRST_WITH_V4 = WindowsVersion(6, 2)
_V4_MODULES = Modules(render="mxdwdrv.dll", configuration="PrintConfig.dll", data="")


class PlatformAnalysis:
    def __init__(
        self,
        file: PackageFile,
        inf: Inf,
        architecture: Architecture,
        tree: Tree,
        contents: Contents,
    ) -> None:
        self.file, self.architecture = file, architecture
        self._inf, self._tree, self._contents = inf, tree, contents
        self._platform = Platform(inf, architecture)
        self._disks = SourceDisks(inf, paths.folder_of(file.path), architecture, tree, contents)
        self.catalog_name = catalog_name(inf, architecture)
        self.catalog = self._disks.beside_inf(self.catalog_name)
        self.required: dict[str, Lookup] = {}  # By folded source name.
        self.required_classes: dict[str, None] = {}
        self.absent_infs: dict[str, None] = {}
        self._installed: dict[str, Lookup] = {}  # By folded destination name.
        self._companions: dict[PackageFile, None] = {}
        self._manifests: dict[Source, Inf | None] = {}
        self._missing: dict[str, None] = {}
        self._renames: dict[str, None] = {}
        self._models: dict[str, ModelFindings] = {}
        self._complete: list[str] = []
        self._incomplete: list[str] = []

        readers: dict[tuple[str, ...], list[WindowsVersion]] = {}
        for version in versions_on(architecture):
            if version >= _FIRST_WITH_V4 or not is_v4(inf):
                readers.setdefault(self._platform.models_sections(version), []).append(version)
        # Newest first, so that a model is described as today's Windows installs it.
        for sections, versions in reversed(readers.items()):
            self._add_models(self._platform.models(sections), [str(each) for each in versions])

    @property
    def has_models(self) -> bool:
        return bool(self._models)

    def findings(self, copied_for_others: set[str]) -> ArchitectureFindings:
        wrong_processor = self._wrong_processor()
        files = self._shipped_files(copied_for_others)
        modules = {
            paths.fold(name)
            for model in self._models.values()
            for name in vars(model.modules).values()
        }
        newest = (model.name.lower() for model in self._platform.newest_models())
        names = {name.lower(): name for name in self._models}
        sources = [source for lookup in self.required.values() for source in lookup.sources]
        return ArchitectureFindings(
            models=[names[name] for name in dict.fromkeys(newest) if name in names],
            all_models=self._models,
            files=sorted(map(self.relative, files)),
            dependent_files=sorted(self._installed.keys() - modules),
            in_cabinets=sorted({source.member for source in sources if source.member}),
            missing=sorted(self._missing),
            wrong_processor=wrong_processor,
            renames=list(self._renames),
            windows=[] if wrong_processor else _in_order(self._complete),
            windows_missing_files=[] if wrong_processor else _in_order(self._incomplete),
        )

    def relative(self, file: PackageFile) -> str:
        return file.path.removeprefix(paths.folder_of(self.file.path))

    def _add_models(self, models: list[Model], versions: list[str]) -> None:
        offered = [model for model in models if not model.is_core_driver]
        installable = [m for m in offered if self._platform.install_section(m.install_section)]
        if not installable:
            return
        copies = self._platform.copies(model.install_section for model in models)
        complete = self._add_copies(copies)
        (self._complete if complete else self._incomplete).extend(versions)
        spellings = {name.lower(): name for name in self._models}
        for model in installable:
            name = spellings.setdefault(model.name.lower(), model.name)
            if name not in self._models:
                self._models[name] = ModelFindings([], self._modules(model))
            self._models[name].windows = _in_order([*self._models[name].windows, *versions])

    def _add_copies(self, copies: Copies) -> bool:
        """Note the files, and say whether all of them are here."""
        complete = True
        for destination, name in copies.files:
            lookup = self._disks.look_up(name)
            if not lookup.sources and comes_with_windows(name):
                continue
            self.required[paths.fold(name)] = self._installed[paths.fold(destination)] = lookup
            if paths.fold(destination) != paths.fold(name):
                self._renames[f"{name} to {destination}"] = None
            if not lookup.found:
                self._missing[lookup.expected] = None
                complete = False
        for name in [*copies.infs, *copies.includes]:
            if file := self._disks.beside_inf(name):
                self._add_companion(file)
            elif name in copies.infs and not comes_with_windows(paths.name_of(name)):
                self.absent_infs[name] = None
        return complete

    def _add_companion(self, first: PackageFile) -> None:
        """Ship a further INF with all that it lists, and the INFs that it pulls in itself."""
        waiting = [first]
        for file in waiting:
            if file in self._companions or file == self.file:
                continue
            self._companions[file] = None
            inf, folder = read_inf(file), paths.folder_of(file.path)
            disks = SourceDisks(inf, folder, self.architecture, self._tree, self._contents)
            platform = Platform(inf, self.architecture)
            copies = platform.copies(model.install_section for model in platform.newest_models())
            waiting += filter(None, map(disks.beside_inf, copies.infs))
            names = [*disks.listed_names, *(name for _, name in copies.files)]
            files = _files_of(map(disks.look_up, [*names, catalog_name(inf, self.architecture)]))
            self._companions |= {each: None for each in files if each not in waiting}

    def _modules(self, model: Model) -> Modules:
        if not is_v4(self._inf):
            return self._platform.modules(model)
        for destination, name in self._platform.copies([model.install_section]).files:
            if destination.lower().endswith("manifest.ini") and (manifest := self._manifest(name)):
                self.required_classes |= dict.fromkeys(
                    manifest.values("DriverConfig", "RequiredClass")[:1]
                )
                return replace(
                    _V4_MODULES,
                    render=manifest.value("DriverConfig", "DriverFile") or _V4_MODULES.render,
                    data=manifest.value("DriverConfig", "DataFile"),
                )
        return _V4_MODULES

    def _manifest(self, name: str) -> Inf | None:
        source = next(iter(self._disks.look_up(name).sources), None)
        if source and source not in self._manifests:
            location = self._contents.installed_form(source)
            readable = location and location.stat().st_size <= limits.INF_BYTES
            self._manifests[source] = (
                Inf(location.read_bytes(), name) if location and readable else None
            )
        return self._manifests[source] if source else None

    def _wrong_processor(self) -> list[str]:
        libraries = {}
        for name, lookup in self._installed.items():
            source = next(iter(lookup.sources), None) if name.endswith((".dll", ".dl_")) else None
            if source and (location := self._contents.installed_form(source)):
                with location.open("rb") as stream:
                    if program := pe.read_program(stream):
                        libraries[name] = program
        modules = {
            paths.fold(name)
            for model in self._models.values()
            for name in (model.modules.render, model.modules.configuration)
        }
        return built_for_another(self.architecture, libraries, modules)

    def _shipped_files(self, copied_for_others: set[str]) -> set[PackageFile]:
        # Drivers read files that are listed but never copied, and Windows stages them too.
        listed = [name for name in self._disks.listed_names if name not in copied_for_others]
        modules = {name for model in self._models.values() for name in vars(model.modules).values()}
        uncopied = [name for name in modules if paths.fold(name) not in self._installed]
        lookups = [*self.required.values(), *map(self._disks.look_up, [*listed, *uncopied])]
        return {self.file, *filter(None, [self.catalog]), *self._companions, *_files_of(lookups)}


def _files_of(lookups: Iterable[Lookup]) -> set[PackageFile]:
    return {
        file
        for lookup in lookups
        for file in (*(source.file for source in lookup.sources), *lookup.tag_files)
    }


def _in_order(versions: list[str]) -> list[str]:
    return sorted(set(versions), key=float)
