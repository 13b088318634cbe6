"""The recipients of alerts."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from drivers.admin.base import Admin, user_of
from printers.admin.lists import badge, lines, note
from printers.alerts import dispatching, sending
from printers.models import AlertRecipient

_MOST_TESTS = 5  # Each test can keep the page waiting for half a minute, if its service hangs.


class RecipientForm(forms.ModelForm):
    new_url = forms.CharField(
        label="Apprise URL",
        required=False,
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password", "class": "vTextField"}),
        help_text="For email: mailtos://user:password@mail.example.org?to=help@example.org. For "
        "Teams or Slack, paste the webhook's address. For your own webhook: jsons://host/path. "
        "The URL is a secret, so it is never shown again. Leave this empty to keep the saved one.",
    )

    def full_clean(self) -> None:
        super().full_clean()
        if self.errors and self.data.get("new_url") and "new_url" not in self.errors:
            self.add_error("new_url", "Enter the URL again. It is a secret, so it was not kept.")

    def clean_new_url(self) -> str:
        url = self.cleaned_data["new_url"]
        if url or not self.instance.pk:
            sending.set_url(self.instance, url)
        return str(url)


@admin.register(AlertRecipient)
class RecipientAdmin(Admin):
    form = RecipientForm
    list_display = ["__str__", "service", "printers", "delay", "delivery"]
    readonly_fields = ["service", "delivery"]
    actions = ["send_test"]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return user_of(request).is_superuser if request.user.is_authenticated else False

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        url = ["new_url"] if self.has_add_permission(request) else []
        delivery = self.readonly_fields if obj else []
        return ["name", *url, "location", "after", "wants_digest", *delivery]

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if not self.has_add_permission(request):
            kwargs["form"] = forms.ModelForm  # A plain form has no field for the URL.
        return super().get_form(request, *args, **kwargs)

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        return False  # Filters would let a user guess the secret URL, letter by letter.

    def to_field_allowed(self, request: HttpRequest, to_field: str) -> bool:
        return to_field == "id"

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """List only the recipients. Django would also list every alert that they were sent."""
        return [str(each) for each in objs], {"alert recipients": len(objs)}, set(), []

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        title = "Alert recipients"
        if not self.has_add_permission(request):
            title += ". Only a superuser can add one"
        return super().changelist_view(request, {"title": title})

    @admin.display(ordering="location")
    def printers(self, recipient: AlertRecipient) -> str:
        return f"In {recipient.location}" if recipient.location else "All"

    @admin.display(description="alerts after", ordering="after")
    def delay(self, recipient: AlertRecipient) -> str:
        minutes, seconds = divmod(recipient.after, 60)
        return f"{recipient.after} s" if seconds or not minutes else f"{minutes} min"

    @admin.display(description="last message")
    def delivery(self, recipient: AlertRecipient) -> str:
        if recipient.error:
            return lines(badge("bad", "Not delivered"), note(recipient.error))
        if recipient.sent_at:
            sent_at = timezone.localtime(recipient.sent_at)
            return badge("good", f"Delivered {sent_at:%Y-%m-%d %H:%M}")
        return badge("neutral", "None yet")

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        # Save only the form's fields. The alert dispatcher may be writing the others right now.
        url_fields = sending.URL_FIELDS if form.cleaned_data.get("new_url") else []
        own = ["name", "location", "after", "wants_digest", *url_fields]
        obj.save(update_fields=own if change else None)
        for warning in sending.warnings_about(obj):
            messages.warning(request, warning)
        request.META[__name__] = obj  # For `changeform_view`.

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Save, then send any test. A slow service must not keep the database locked."""
        response = super().changeform_view(request, *args, **kwargs)
        if "_test" in request.POST and (saved := request.META.get(__name__)):
            self._test(request, saved)
        return response

    @admin.action(description="Send a test to selected recipients", permissions=["change"])
    def send_test(self, request: HttpRequest, chosen: QuerySet[AlertRecipient]) -> None:
        if chosen.count() > _MOST_TESTS:
            return messages.warning(request, f"Select up to {_MOST_TESTS} recipients for a test.")
        for recipient in chosen:
            self._test(request, recipient)
        return None

    def _test(self, request: HttpRequest, recipient: AlertRecipient) -> None:
        try:
            dispatching.send_test(recipient)
        except sending.DeliveryError as error:
            messages.error(request, f"The test did not reach {recipient}. {error}")
        else:
            messages.success(request, f"A test was sent to {recipient}.")
