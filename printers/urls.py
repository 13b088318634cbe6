from django.urls import path, re_path

from printers import views
from printers.portal import views as portal
from printers.serving import agent


def any_case(word: str) -> str:
    """Return a pattern that matches the word in any case, as Windows ignores case in a URL.

    Django cannot reverse a pattern that has (?i).
    """
    return "".join(f"[{letter}{letter.upper()}]" for letter in word)


_NAME = "(?P<name>[^/]+)"
_DIGEST = "(?P<digest>[0-9a-fA-F]{64})"

app_name = "printers"
urlpatterns = [
    re_path(rf"^{_NAME}/\.{any_case('printer')}/?$", views.printer, name="port"),
    path("<name>/", views.printer, name="detail"),
    path("<name>", views.printer),
    re_path(rf"^{_NAME}/{any_case('jobs')}/(?P<job>[0-9]+)$", views.ipp, name="job"),
    re_path(
        rf"^{_NAME}/{_DIGEST}\.{any_case('webpnp')}$",
        views.download,
        {"kind": "webpnp"},
        name="webpnp",
    ),
    re_path(
        rf"^{_NAME}/{any_case('files')}/{_DIGEST}$", views.download, {"kind": "file"}, name="file"
    ),
    path("", views.printers, name="list"),
    path("<name>/install.ps1", portal.install_script, name="script"),
    path("<name>/printer.mobileconfig", portal.apple_profile, name="profile"),
    path("<name>/label/", portal.label, name="label"),
    path("<name>/<slug:kind>.ndef", portal.nfc_tag, name="nfc"),
]

# The routes of the agent on PCs, which lie outside /printers/.
agent_routes = [
    path("check-in", agent.check_in),
    path("<uuid:printer>/<slug:sha256>.cab", agent.file, {"kind": "cab"}),
    path("<uuid:printer>/<slug:sha256>.bin", agent.file, {"kind": "bin"}),
]
