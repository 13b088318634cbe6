import base64
import secrets
from functools import cached_property
from typing import Self

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from django.db import models

from drivers.locks import lock

_BITS = 3072  # The key is RSA, because Windows 10's .NET can verify that without a library.


class AgentKey(models.Model):
    """A key pair that signs the agent's plans, and the token with which agents check in.

    It is kept in the database, so that every server and every database backup has it.
    """

    private_key = models.TextField()
    token = models.CharField(max_length=64, unique=True)
    created_at = models.DateTimeField(auto_now_add=True)
    is_revoked = models.BooleanField(default=False)

    class Meta:
        ordering = ["pk"]
        default_permissions = []

    def __str__(self) -> str:
        return f"Key {self.pk}"

    @classmethod
    def current(cls) -> "AgentKey":
        """Return the newest key that is not revoked, and generate one if there is none."""
        with lock("agent-key"):
            return cls.objects.filter(is_revoked=False).last() or cls.generate()

    @classmethod
    def generate(cls) -> Self:
        pem = rsa.generate_private_key(65537, _BITS).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        return cls.objects.create(private_key=pem.decode(), token=secrets.token_urlsafe(32))

    @cached_property
    def _rsa(self) -> rsa.RSAPrivateKey:
        # WPRN generated this key itself, and validating it would take a third of a second.
        key = serialization.load_pem_private_key(
            self.private_key.encode(), None, unsafe_skip_rsa_key_validation=True
        )
        assert isinstance(key, rsa.RSAPrivateKey)
        return key

    @property
    def for_agent(self) -> dict[str, str]:
        """Return the public key and the token, in the form of `Key` in agent/Data.cs."""
        numbers = self._rsa.public_key().public_numbers()
        modulus, exponent = (
            base64.b64encode(each.to_bytes((each.bit_length() + 7) // 8)).decode()
            for each in (numbers.n, numbers.e)
        )
        return {"Modulus": modulus, "Exponent": exponent, "Token": self.token}

    def sign(self, data: bytes) -> str:
        return base64.b64encode(self._rsa.sign(data, padding.PKCS1v15(), hashes.SHA256())).decode()
