"""The routes of /api/v1/, with its OpenAPI document and the page that shows it."""

from typing import Any

from csp.decorators import csp_update
from django.urls import path
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.utils import extend_schema
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerSplitView
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.routers import SimpleRouter

from drivers.api import views as drivers
from drivers.models import Driver
from printers.api import usage
from printers.api import views as printers


class BearerScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    """Describes the API's tokens in the OpenAPI document."""

    target_class = "drivers.api.access.StaffToken"
    name = "token"

    def get_security_definition(self, auto_schema: object) -> dict[str, str]:
        return {
            "type": "http",
            "scheme": "bearer",
            "description": "Make a token under “API and tokens” in the admin, or with "
            "`wprn create_token USER`.",
        }


class SchemaView(SpectacularAPIView):
    @extend_schema(exclude=True)
    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        """Return the schema. Its sample printer names a stored driver, so the sample works."""
        response: Response = super().get(request, *args, **kwargs)  # type: ignore[no-untyped-call]
        forms = response.data["paths"]["/api/v1/printers/"]["post"]["requestBody"]["content"]
        if name := Driver.objects.values_list("name", flat=True).first():
            for sample in forms["application/json"]["examples"].values():
                sample["value"] = sample["value"] | {"driver": name}
        return response


router = SimpleRouter()
# The last slash is optional. A redirect that added it would lose a POST, and look like success.
router.trailing_slash = "/?"
router.register("printers", printers.Printers)
router.register("jobs", printers.Jobs)
router.register("drivers", drivers.Drivers)
router.register("packages", printers.Packages)
router.register("assignments", printers.Assignments)
router.register("computers", printers.Computers)
router.register("usage", usage.UsageReports)

# Swagger UI styles itself inline, and has its icons in data URLs.
_allow_swagger = csp_update(
    {"style-src": ["'self'", "'unsafe-inline'"], "img-src": ["'self'", "data:"]}
)
_docs = SpectacularSwaggerSplitView.as_view(url_name="api:schema", template_name="api_docs.html")

app_name = "api"
urlpatterns = [
    path("", _allow_swagger(_docs), name="docs"),
    path("schema/", SchemaView.as_view(), name="schema"),
    *router.urls,
]
