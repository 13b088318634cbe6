from django.contrib import admin
from django.urls import include, path
from django.views.generic import RedirectView

urlpatterns = [
    path("", RedirectView.as_view(pattern_name="printers:list")),
    path("printers/", include("printers.urls")),
    path("admin/", admin.site.urls),
]
