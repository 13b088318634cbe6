from django.urls import path

from printers.serving import agent

app_name = "agent"
urlpatterns = [
    path("check-in", agent.check_in, name="check-in"),
    path("<uuid:printer>/<slug:sha256>.cab", agent.file, {"kind": "cab"}, name="driver"),
    path("<uuid:printer>/<slug:sha256>.bin", agent.file, {"kind": "bin"}, name="settings"),
]
