"""Presigns S3 URLs, for the bucket's real region and with credentials that outlast the URL."""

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

# A URL stops working when the credentials that signed it expire, and botocore renews short-lived
# credentials only when five minutes are left. So a URL gets the longest of these lifetimes, in
# seconds, that the credentials will outlast.
LIFETIMES = (600, 240)
_REGION_RETRY_SECONDS = 30


class Presigner:
    def __init__(self, bucket: str, new_session: Callable[[], Any], **options: Any) -> None:
        self._bucket, self._new_session, self._options = bucket, new_session, options
        self._session: Any = None
        self._client: Any = None
        self._check_region_at: float | None = 0
        self._lock = threading.Lock()

    def url(self, key: str, method: str) -> str | None:
        """Return a presigned URL, or None if the credentials expire soon and cannot be renewed."""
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
        credentials.get_frozen_credentials()  # This call renews the credentials if that is due.
        return next((each for each in LIFETIMES if not credentials.refresh_needed(each)), None)

    def _checked_client(self) -> Any:
        """Return the S3 client, after checking the bucket's region unless that has been done."""
        with self._lock:
            if not self._client:
                self._session = self._new_session()
                self._client = self._session.client("s3", **self._options)
            if self._check_region_at is not None and time.monotonic() >= self._check_region_at:
                try:
                    self._follow_region()
                    self._check_region_at = None
                except (BotoCoreError, ClientError) as error:
                    logger.warning(
                        "The region of the S3 bucket %s could not be checked: %s",
                        self._bucket,
                        error,
                    )
                    self._check_region_at = time.monotonic() + _REGION_RETRY_SECONDS
            return self._client

    def _follow_region(self) -> None:
        """Switch the client to the bucket's real region.

        botocore redirects its own calls to the right region, but presigns for the configured one.
        """
        configured = self._client.meta.region_name
        actual = self._region_of_bucket()
        if actual and configured not in (actual, "auto"):  # Cloudflare R2 takes "auto".
            self._client = self._session.client("s3", **self._options | {"region_name": actual})
            logger.warning(
                "The S3 bucket %s is in %s, not in %s. WPRN uses the bucket's real region. "
                "Set AWS_DEFAULT_REGION=%s.",
                *(self._bucket, actual, configured, actual),
            )

    def _region_of_bucket(self) -> str:
        """Return the bucket's region, or "" if the storage service has no regions."""
        refused = None
        try:
            response = self._client.head_bucket(Bucket=self._bucket)
        except ClientError as error:  # An error response names the region too.
            response, refused = error.response, error
        region = response["ResponseMetadata"].get("HTTPHeaders", {}).get("x-amz-bucket-region", "")
        if refused and not region:
            raise refused
        # Cloudflare R2 puts a location hint in this header, in capitals. That is not a region to
        # sign for.
        return str(region) if region.islower() else ""


@lru_cache(maxsize=8)
def _root_and_region(client: Any, bucket: str) -> tuple[str, str]:
    """Return the bucket's base URL and signing region, taken from a sample presigned URL.

    The result is cached, because botocore spends most of its presigning time working these out.
    """
    sample = client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "x"})
    address, _, query = sample.partition("?")
    *_, region, _service, _end = parse_qs(query)["X-Amz-Credential"][0].split("/")
    return address.removesuffix("x"), region
