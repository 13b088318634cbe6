"""Finds the files and other INFs that an INF names, by SetupAPI's rules for source disks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from drivers.archives import cabinet, paths
from drivers.archives.contents import DAMAGED, Contents, Source, fault_of
from drivers.archives.tree import PackageFile, Tree
from drivers.archives.windows import Architecture
from drivers.inf.printer_inf import Platform, catalog_name, read_inf
from drivers.inf.syntax import Inf, Line

_CABINET_IS_SOURCE = 0x10


@dataclass(frozen=True)
class Disk:
    """A line of [SourceDisksNames]. `tag` names a tag file or a cabinet."""

    tag: str = ""
    path: str = ""
    cabinet_first: bool = False
    second_tag: str = ""


@dataclass
class Lookup:
    """The result of looking for one file, in every language that the INF has."""

    expected: str
    found: bool = False
    sources: dict[Source, None] = field(default_factory=dict)
    tag_files: dict[PackageFile, None] = field(default_factory=dict)
    absent_translations: list[str] = field(default_factory=list)
    leaves_folder: bool = False
    absent_cabinet: str = ""  # The disk's cabinet, if it is missing or cannot be used.
    faults: dict[str, str] = field(default_factory=dict)  # What is wrong with each broken file.


def files_of(lookups: Iterable[Lookup]) -> set[PackageFile]:
    """Return the files that the lookups found, with their tag files and cabinets."""
    return {
        file
        for lookup in lookups
        for file in (*(source.file for source in lookup.sources), *lookup.tag_files)
    }


class SourceDisks:
    """Looks up files by one INF's [SourceDisksNames] and [SourceDisksFiles], for one processor."""

    def __init__(
        self, inf: Inf, folder: str, architecture: Architecture, tree: Tree, contents: Contents
    ) -> None:
        self._inf = inf
        self._folder = folder
        self._tree = tree
        self._contents = contents
        self._disks = self._entries("sourcedisksnames", architecture)
        self._files = self._entries("sourcedisksfiles", architecture)
        self._disk_variants: dict[str, list[Disk]] = {}
        self._lookups: dict[str, Lookup] = {}

    @property
    def listed_names(self) -> list[str]:
        return list(self._files)

    def is_listed(self, name: str) -> bool:
        return bool(self._lines_for(name))

    def beside_inf(self, *pieces: str) -> PackageFile | None:
        """Return the file at this path below the INF's folder, or None."""
        path = paths.join_below(*pieces)
        return self._tree.get(self._folder + path) if path else None

    def look_up(self, name: str) -> Lookup:
        key = paths.fold(name)
        if key not in self._lookups:
            self._lookups[key] = self._look_up(name)
        return self._lookups[key]

    def _look_up(self, name: str) -> Lookup:
        lookup = Lookup(name)
        for rank, (disk, subfolder) in enumerate(dict.fromkeys(self._places(name))):
            path = paths.join_below(disk.path, subfolder, name)
            source = self._find(disk, subfolder, name) if path else None
            if rank == 0:  # The place where Windows in the default language looks.
                lookup.expected = path or name
                lookup.found = bool(source)
                lookup.leaves_folder = path is None
                self._check(lookup, source, disk)
            elif not source:
                is_cabinet = disk.tag.lower().endswith(".cab")
                lookup.absent_translations.append(disk.tag if is_cabinet else path or name)
            if source:
                lookup.sources[source] = None
                lookup.tag_files |= dict.fromkeys(self._on_disk(disk, disk.tag, disk.second_tag))
                if source.member:
                    lookup.tag_files |= dict.fromkeys(self._contents.set_of(source.file).files)
        return lookup

    def _check(self, lookup: Lookup, source: Source | None, disk: Disk) -> None:
        """Mark a broken file as missing, and record whether the disk's cabinet is at fault."""
        if source and (fault := fault_of(self._contents.stored_form(source) or source.file)):
            lookup.found = False
            lookup.faults[lookup.expected] = fault
        elif source and self._contents.is_damaged(source):
            lookup.found = False
            lookup.faults[source.file.path.removeprefix(self._folder)] = DAMAGED
        path = paths.join_below(disk.path, disk.tag) or disk.tag
        tag = next(self._on_disk(disk, disk.tag), None)
        if not tag:
            lookup.absent_cabinet = path if disk.tag.lower().endswith(".cab") else ""
        elif source:
            return
        elif self._contents.members(tag) is not None:
            absent = self._contents.set_of(tag).absent
            lookup.absent_cabinet = paths.folder_of(path) + absent if absent else ""
        else:
            fault = "is damaged" if tag.starts_with(cabinet.SIGNATURE) else fault_of(tag)
            if fault:
                lookup.absent_cabinet = path
                lookup.faults[path] = fault

    def _lines_for(self, name: str) -> list[Line]:
        spellings = (paths.fold(each) for each in (name, _compressed_names(name)[0]))
        return next(filter(None, map(self._files.get, spellings)), [])

    def _places(self, name: str) -> Iterator[tuple[Disk, str]]:
        """Yield each disk and subfolder where the file may be, the default language's first."""
        if not (lines := self._lines_for(name)):
            yield Disk(), ""
            return
        for line in lines:
            for translated in self._translations(line):
                for disk in self._variants(translated.field(0)):
                    yield disk, translated.field(1)

    def _variants(self, disk_id: str) -> list[Disk]:
        disk_id = _disk_key(disk_id)
        if disk_id not in self._disk_variants:
            lines = self._disks.get(disk_id, [])
            disks = (_disk(each) for line in lines for each in self._translations(line))
            self._disk_variants[disk_id] = list(dict.fromkeys(disks)) or [Disk()]
        return self._disk_variants[disk_id]

    def _translations(self, line: Line) -> list[Line]:
        """Return the line in the default language, then in each language in which it differs."""
        varies = any("%" in each for each in line.fields)
        languages = ["", *self._inf.languages] if varies else [""]
        return list(dict.fromkeys(self._inf.expand_line(line, each) for each in languages))

    def _find(self, disk: Disk, subfolder: str, name: str) -> Source | None:
        spellings = [name, *_compressed_names(name)]
        files = (self.beside_inf(disk.path, subfolder, each) for each in spellings)
        loose = next((Source(file) for file in files if file), None)
        if loose and not disk.cabinet_first:
            return loose
        tags = self._on_disk(disk, disk.tag)
        for file in (each for tag in tags for each in self._contents.set_of(tag).files):
            members = self._contents.members(file) or {}
            for spelling in spellings:
                if member := members.get(paths.fold(paths.name_of(spelling))):
                    return Source(file, member)
        return loose

    def _on_disk(self, disk: Disk, *names: str) -> Iterator[PackageFile]:
        """Yield these cabinets or tag files, from the disk's folder or else from the INF's."""
        for name in filter(None, names):
            if file := self.beside_inf(disk.path, name) or self.beside_inf(name):
                yield file

    def _entries(self, base: str, architecture: Architecture) -> dict[str, list[Line]]:
        """Return a section's lines by key. The processor's own section overrides the plain one.

        Sections such as [SourceDisksFiles.amd64.6.0] are undocumented, so their lines come last, as
        more places from which to take the file.
        """
        own = f"{base}.{architecture}"
        entries = self._section(base) | self._section(own)
        for section in self._inf.section_names:
            if section.startswith(f"{own}."):
                for key, lines in self._section(section).items():
                    entries[key] = entries.get(key, []) + lines
        return entries

    def _section(self, section: str) -> dict[str, list[Line]]:
        entries: dict[str, list[Line]] = {}
        for line in self._inf.raw_lines(section):
            key = self._inf.expand(line.key or line.field(0))
            key = _disk_key(key) if section.startswith("sourcedisksnames") else paths.fold(key)
            entries.setdefault(key, [line if line.key else Line(key, ())])
        return entries


def _disk_key(disk_id: str) -> str:
    return disk_id.lower().lstrip("0")


def _disk(line: Line) -> Disk:
    try:
        flags = int(line.field(4), 0)
    except ValueError:
        flags = 0
    return Disk(line.field(1), line.field(3), bool(flags & _CABINET_IS_SOURCE), line.field(5))


def _compressed_names(name: str) -> list[str]:
    """Return the names that a compressed copy of the file may have.

    x.dll gives x.dl_ and x.dl$. A shorter extension keeps its letters: x.fl gives x.fl_ and x.fl$.
    """
    _, dot, extension = paths.name_of(name).rpartition(".")
    if not dot:
        stem = f"{name}."
    elif len(extension) >= 3:
        stem = name[:-1]
    else:
        stem = name
    return [f"{stem}_", f"{stem}$"]


def companions_of(
    main: PackageFile,
    named: Iterable[PackageFile],
    architecture: Architecture,
    tree: Tree,
    contents: Contents,
) -> set[PackageFile]:
    """Return the `named` INFs, the files that they list, and the INFs that they pull in too."""
    waiting = list(named)
    seen = {main}
    found = set()
    for file in waiting:
        if file in seen:
            continue
        seen.add(file)
        inf = read_inf(file, tree)
        disks = SourceDisks(inf, paths.folder_of(file.path), architecture, tree, contents)
        platform = Platform(inf, architecture)
        copies = platform.copies(model.install_section for model in platform.newest_models())
        waiting += filter(None, map(disks.beside_inf, copies.infs))
        names = [*disks.listed_names, *(name for _, name in copies.files)]
        found |= {file, *files_of(map(disks.look_up, [*names, catalog_name(inf, architecture)]))}
    return found
