"""What this project adds to the libraries' users and API tokens."""

from django.conf import settings
from django.db import models


class TokenName(models.Model):
    """What an API token is for. Knox's own table has no place for that."""

    LENGTH = 100

    token = models.OneToOneField(
        "knox.AuthToken", models.CASCADE, primary_key=True, related_name="name"
    )
    text = models.CharField(max_length=LENGTH)

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.text


class Suspension(models.Model):
    """Stops a user's API tokens and password until the sign-on provider confirms the user again."""

    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, related_name="suspension")

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"Suspension of {self.user}"
