"""The admin's login form."""

from typing import Any

from django.contrib.admin.forms import AdminAuthenticationForm
from django.core.exceptions import ValidationError


class LoginForm(AdminAuthenticationForm):
    def confirm_login_allowed(self, user: Any) -> None:
        """Explain a missing Staff status. Only someone with the right password gets this far."""
        if user.is_active and not user.is_staff:
            raise ValidationError(
                "Your password is right, but your account lacks Staff status, which the admin "
                "needs. Ask a superuser to tick it on your page under Users."
            )
        super().confirm_login_allowed(user)
