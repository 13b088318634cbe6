from django.urls import path

from printers.deployment import views

app_name = "agent"
urlpatterns = [
    path("check-in", views.check_in, name="check-in"),
    path("<uuid:printer>/<slug:sha256>.cab", views.file, {"kind": "cab"}, name="driver"),
    path("<uuid:printer>/<slug:sha256>.bin", views.file, {"kind": "bin"}, name="settings"),
]
