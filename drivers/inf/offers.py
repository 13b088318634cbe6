"""Works out which models an INF offers to each Windows version on one processor."""

from dataclasses import dataclass

from drivers.archives import limits
from drivers.archives.windows import WindowsVersion, versions_on
from drivers.inf.printer_inf import Copies, Model, Platform, is_v4

_FIRST_WITH_V4 = WindowsVersion(6, 2)


@dataclass(frozen=True)
class Offer:
    """The models and files for a group of Windows versions that read the same INF sections."""

    versions: list[str]
    models: list[Model]
    copies: Copies
    dropped: dict[str, str]  # Why each of the other models cannot be installed.


def offers_of(platform: Platform) -> list[Offer]:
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


def _offer(platform: Platform, sections: tuple[str, ...], versions: list[str]) -> Offer:
    listed = platform.models(sections)
    faults = {model: _fault(platform, model) for model in listed if not model.is_core_driver}
    models = [model for model, fault in faults.items() if not fault]
    usable = {model.name for model in models}
    return Offer(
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
