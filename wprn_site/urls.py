"""Every route of this server."""

from django.contrib import admin
from django.urls import include, path, re_path

from printers.portal.own_jobs import own_jobs
from printers.urls import agent_routes, any_case
from printers.views import home
from wprn_site.access import sso
from wprn_site.access.refusals import not_found, permission_denied
from wprn_site.server import monitoring

handler403 = permission_denied
handler404 = not_found

urlpatterns = [
    re_path(f"^{any_case('printers')}/", include("printers.urls")),
    path("", home, name="home"),
    path("jobs/", own_jobs, name="own_jobs"),
    path("agent/", include(agent_routes)),
    path("api/v1/", include("wprn_site.api")),
    path("sso/", sso.login, name="sso"),
    # allauth finds this route by its name.
    re_path(
        f"^sso/(?P<provider_id>{sso.PROVIDER})/$", sso.callback, name="openid_connect_callback"
    ),
    path("admin/", admin.site.urls),
    re_path(r"^healthz/?$", monitoring.health, name="health"),
    re_path(r"^metrics/?$", monitoring.metrics, name="metrics"),
]
