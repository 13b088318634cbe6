"""Presigned S3 URLs that work: signed for the bucket's own region, by credentials that last."""

import logging
import threading
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qs, quote

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import RefreshableCredentials
from botocore.exceptions import BotoCoreError, ClientError

logger = logging.getLogger(__name__)

# A URL dies with the credentials that signed it, and botocore renews short-lived ones with only
# five minutes left. So a URL gets the longest of these, in seconds, that they will outlast.
LIFETIMES = (600, 240)
_ASK_AGAIN_SECONDS = 30


class Presigner:
    def __init__(self, bucket: str, new_session: Callable[[], Any], **options: Any) -> None:
        self._bucket, self._new_session, self._options = bucket, new_session, options
        self._session: Any = None
        self._client: Any = None
        self._ask_region_at: float | None = 0
        self._lock = threading.Lock()

    def url(self, key: str, method: str) -> str | None:
        """None while the credentials are about to end and cannot be renewed."""
        client = self._checked_client()
        if not (seconds := self._lifetime()):
            return None
        root, region = _root_and_region(client, self._bucket)
        # The signature covers the method, so a client that asked with HEAD needs its own.
        request = AWSRequest("HEAD" if method == "HEAD" else "GET", root + quote(key, "/~"))
        credentials = self._session.get_credentials().get_frozen_credentials()
        S3SigV4QueryAuth(credentials, "s3", region, seconds).add_auth(request)
        return str(request.url)

    def _lifetime(self) -> int | None:
        credentials = self._session.get_credentials()
        if not isinstance(credentials, RefreshableCredentials):
            return max(LIFETIMES)
        credentials.get_frozen_credentials()  # This renews them if that is due.
        return next((each for each in LIFETIMES if not credentials.refresh_needed(each)), None)

    def _checked_client(self) -> Any:
        with self._lock:
            if not self._client:
                self._session = self._new_session()
                self._client = self._session.client("s3", **self._options)
            if self._ask_region_at is not None and time.monotonic() >= self._ask_region_at:
                try:
                    self._follow_region()
                    self._ask_region_at = None
                except (BotoCoreError, ClientError) as error:
                    logger.warning("The region of %s cannot be checked: %s", self._bucket, error)
                    self._ask_region_at = time.monotonic() + _ASK_AGAIN_SECONDS
            return self._client

    def _follow_region(self) -> None:
        """botocore sends its own calls on to the right region, but presigns for the wrong one."""
        configured, actual = self._client.meta.region_name, self._region_of_bucket()
        if actual and configured not in (actual, "auto"):  # Cloudflare R2 takes "auto".
            self._client = self._session.client("s3", **self._options | {"region_name": actual})
            logger.warning(
                "The bucket %s is in %s, not in %s, and URLs are signed for that. "
                "Set AWS_DEFAULT_REGION=%s.",
                *(self._bucket, actual, configured, actual),
            )

    def _region_of_bucket(self) -> str:
        """Empty for a store that has no regions."""
        refused = None
        try:
            response = self._client.head_bucket(Bucket=self._bucket)
        except ClientError as error:  # A refusal names the region too.
            response, refused = error.response, error
        region = response["ResponseMetadata"].get("HTTPHeaders", {}).get("x-amz-bucket-region", "")
        if refused and not region:
            raise refused
        # R2 puts a location hint there, in capitals, which is no name to sign for.
        return str(region) if region.islower() else ""


@lru_cache(maxsize=8)
def _root_and_region(client: Any, bucket: str) -> tuple[str, str]:
    """From one URL of botocore's, as working these out for each would take most of the time."""
    sample = client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "x"})
    address, _, query = sample.partition("?")
    *_, region, _service, _end = parse_qs(query)["X-Amz-Credential"][0].split("/")
    return address.removesuffix("x"), region
