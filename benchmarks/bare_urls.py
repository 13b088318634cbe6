from django.http import HttpResponseRedirect
from django.urls import path

from wprn_site import urls


async def redirect(request):
    return HttpResponseRedirect("http://127.0.0.1/printers/bare.webpnp")


urlpatterns = [path("bare", redirect), *urls.urlpatterns]
