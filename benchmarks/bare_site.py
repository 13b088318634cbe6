"""Settings and URLs under which `serve` also has Django's barest redirect: async, no middleware."""

from django.http import HttpResponse, HttpResponseRedirect
from django.urls import path

from wprn_site.settings import *  # noqa: F403


async def redirect(request):
    return HttpResponseRedirect("http://127.0.0.1/printers/bare.webpnp")


MIDDLEWARE = []
ROOT_URLCONF = __name__
urlpatterns = [path("bare", redirect), path("healthz", lambda request: HttpResponse())]
