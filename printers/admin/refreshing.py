"""The server's side of refresh.js, which keeps a changing state up to date on an open page.

An element that shows a state has an id. While the state is changing, the element also has a
`data-refresh` URL. That URL returns the same element, with the same id, as it is now.
"""

from collections.abc import Callable
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils.html import format_html

from drivers.admin.base import Admin, require
from printers.admin.filters import is_key

SCRIPT = "printers/refresh.js"


def refreshing_cell(row: Any, content: str, is_changing: bool) -> str:
    """Wrap the state cell of a list's row, so that refresh.js updates it while it is changing."""
    name = row._meta.model_name
    if not is_changing:
        return format_html('<div id="{}-state-{}">{}</div>', name, row.pk, content)
    url = reverse(f"admin:printers_{name}_states")
    return format_html(
        '<div id="{}-state-{}" data-refresh="{}" data-key="{}">{}</div>',
        name,
        row.pk,
        url,
        row.pk,
        content,
    )


def cells_response(
    model_admin: Admin,
    request: HttpRequest,
    cell: Callable[[Any], str],
    prepare: Callable[[Any], None] | None = None,
) -> HttpResponse:
    """Return the state cells of the rows in `?keys=1,2`, whatever the list's filters are.

    `prepare` is given all the rows first, to read what their cells need in few queries.
    """
    require(model_admin.has_view_permission(request))
    keys = list(filter(is_key, request.GET.get("keys", "").split(",")))
    rows = model_admin.get_queryset(request).filter(pk__in=keys[: model_admin.list_max_show_all])
    if prepare:
        prepare(rows)
    return HttpResponse("".join(map(cell, rows)))
