"""The portal. Selection, downloads and IPP share these paths; see printers.endpoints."""

from django.urls import path

from printers.portal import views

app_name = "printers"
urlpatterns = [
    path("", views.printer_list, name="list"),
    path("<name>/", views.printer_page, name="detail"),
    path("<name>", views.printer_page),
    path("<name>/.printer", views.printer_page),
    path("<name>/install.ps1", views.install_script, name="script"),
    path("<name>/label/", views.label, name="label"),
    path("<name>/<slug:kind>.ndef", views.nfc_tag, name="nfc"),
]
