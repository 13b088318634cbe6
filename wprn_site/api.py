"""The routes of /api/v1/, with its OpenAPI document and the page that shows it."""

from csp.decorators import csp_update
from django.urls import path
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerSplitView
from rest_framework.routers import SimpleRouter

from drivers.api import views as drivers
from printers.api import packages, usage
from printers.api import views as printers


class BearerScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    target_class, name = "drivers.api.access.StaffToken", "token"

    def get_security_definition(self, auto_schema: object) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer", "description": "From `wprn create_token USER`."}


router = SimpleRouter()
router.trailing_slash = "/?"  # A redirect to the slash would lose a POST, and look like success.
router.register("printers", printers.Printers)
router.register("jobs", printers.Jobs)
router.register("drivers", drivers.Drivers)
router.register("packages", packages.Packages)
router.register("assignments", printers.Assignments)
router.register("computers", printers.Computers)
router.register("usage", usage.UsageReports)

# Swagger UI styles itself inline, and has its icons in data URLs.
_loosened = csp_update({"style-src": ["'self'", "'unsafe-inline'"], "img-src": ["'self'", "data:"]})

app_name = "api"
urlpatterns = [
    path("", _loosened(SpectacularSwaggerSplitView.as_view(url_name="api:schema")), name="docs"),
    path("schema/", SpectacularAPIView.as_view(), name="schema"),
    *router.urls,
]
