"""Refuses searches and filters that are too long for the database."""

import re

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.utils.deprecation import MiddlewareMixin

from printers.serving.http import text_response

_MOST_CHARACTERS = 2000
_MOST_WORDS = 40
_SEARCHES = ("q", "search", "term")
_NOT_FOR_THE_DATABASE = ("groups", "next", "_changelist_filters")


class QueryLimitMiddleware(MiddlewareMixin):
    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        if not request.path_info.startswith(("/admin/", "/api/")) and "q" not in request.GET:
            return None
        for name, values in request.GET.lists():
            if complaint := _complaint(name, " ".join(values)):
                if request.path_info.startswith("/api/"):
                    return JsonResponse({name[:100]: [complaint]}, status=400)
                return text_response(400, f"{complaint} Go back, and shorten it.")
        return None


def _complaint(name: str, value: str) -> str:
    if name in _SEARCHES and len(re.findall(r"[^\s,]+", value)) > _MOST_WORDS:
        return f"A search takes up to {_MOST_WORDS} words."
    if name not in _NOT_FOR_THE_DATABASE and len(value) > _MOST_CHARACTERS:
        return f"A search or a filter takes up to {_MOST_CHARACTERS} characters."
    return ""
