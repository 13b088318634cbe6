import os
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from boto3.exceptions import Boto3Error
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from storages.backends.s3 import S3Storage
from urllib3.exceptions import HTTPError

from drivers.archives.limits import MIB
from drivers.storage.base import CHUNK_BYTES, Composer, MissingError, StorageError, Stored
from drivers.storage.heads import JoinedFiles, SharedTails
from drivers.storage.presigning import Presigner

# The size of a part in a multipart upload. Cloudflare R2 requires all parts but the last to have
# one size, and S3's minimum is 5 MiB. The first part holds the head, so it must be uploaded rather
# than copied within S3, which makes the smallest size the fastest.
_COPIED_PART = 5 * MIB
_COPIES_AT_ONCE = 4
_HEADERS = {"ContentType": "application/octet-stream"}
_TRANSFER = TransferConfig(max_concurrency=4)
_FAILURES = (BotoCoreError, ClientError, Boto3Error, HTTPError)


class S3Store(JoinedFiles, S3Storage, SharedTails):  # type: ignore[misc]
    """Keeps objects in an S3 bucket."""

    def __init__(self, *, public_url: str = "", through_server: bool = False, **options: Any):
        self.public_url, self.through_server = public_url, through_server
        config = Config(
            signature_version="s3v4",
            s3={"addressing_style": "path" if options.get("endpoint_url") else "virtual"},
            connect_timeout=5,
            read_timeout=30,
            retries={"mode": "standard", "total_max_attempts": 3},
            max_pool_connections=64,
            # Some S3-compatible stores refuse the checksums that boto3 adds by default.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        if not os.environ.get("AWS_DEFAULT_REGION") and os.environ.get("AWS_REGION"):
            # botocore reads only AWS_DEFAULT_REGION.
            options.setdefault("region_name", os.environ["AWS_REGION"])
        super().__init__(client_config=config, **options)
        self._presigner = Presigner(
            self.bucket_name,
            self._create_session,
            region_name=self.region_name,
            endpoint_url=self.endpoint_url,
            config=config,
            use_ssl=self.use_ssl,
            verify=self.verify,
        )

    @cached_property
    def client(self) -> Any:
        # django-storages makes a new connection in each thread, but threads can share a client.
        return self.connection.meta.client

    @property
    def description(self) -> str:
        return f"the S3 bucket {self.bucket_name}"

    def put(self, key: str, source: Path) -> None:
        with self._errors():
            self.client.upload_file(
                str(source), self.bucket_name, key, ExtraArgs=dict(_HEADERS), Config=_TRANSFER
            )

    def put_bytes(self, key: str, data: bytes) -> None:
        self._write(key, data)

    def composer(self, source_key: str, start: int, stop: int) -> Composer:
        split = min(start + _COPIED_PART, stop)
        lead = cache(lambda: b"".join(self.read(source_key, start, split)))

        def compose(key: str, head: bytes) -> None:
            if split == stop:
                return self._write(key, head + lead())
            taken = max(_COPIED_PART - len(head), 0)
            with self._errors():
                self._compose_multipart(key, head + lead()[:taken], source_key, start + taken, stop)

        return compose

    def _compose_multipart(
        self, key: str, first_part: bytes, source_key: str, start: int, stop: int
    ) -> None:
        """Upload the first part, and have S3 copy the remaining parts from `source_key`."""
        created = self.client.create_multipart_upload(**self._location(key), **_HEADERS)
        upload = self._location(key) | {"UploadId": created["UploadId"]}
        size = len(first_part)

        def copy(number: int, at: int) -> str:
            copied = self.client.upload_part_copy(
                **upload,
                PartNumber=number,
                CopySource=self._location(source_key),
                CopySourceRange=f"bytes={at}-{min(at + size, stop) - 1}",
            )
            return str(copied["CopyPartResult"]["ETag"])

        try:
            tags = [self.client.upload_part(**upload, PartNumber=1, Body=first_part)["ETag"]]
            offsets = range(start, stop, size)
            with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
                tags += pool.map(copy, range(2, len(offsets) + 2), offsets)
            parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]
            self.client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        except BaseException:
            # If the abort fails too, discard_unfinished cleans up later.
            with suppress(*_FAILURES):
                self.client.abort_multipart_upload(**upload)
            raise

    def discard_unfinished(self, folder: str, before: datetime | None = None) -> None:
        with self._errors():
            # Some S3-compatible stores accept only a whole key as the prefix of this listing, so
            # list every upload and filter by folder here.
            for upload in list(self._pages("list_multipart_uploads", "Uploads")):
                key = upload["Key"]
                if key.startswith(f"{folder}/") and (not before or upload["Initiated"] < before):
                    self.client.abort_multipart_upload(
                        **self._location(key), UploadId=upload["UploadId"]
                    )

    @property
    def has_direct_urls(self) -> bool:
        return not self.through_server

    def direct_url(self, key: str, method: str) -> str | None:
        if self.through_server:
            return None
        if self.public_url:
            return f"{self.public_url}/{key}"
        with self._errors():
            return self._presigner.url(key, method)

    def _write(self, key: str, data: bytes) -> None:
        with self._errors():
            self.client.put_object(**self._location(key), Body=data, **_HEADERS)

    def _read(self, key: str, start: int, stop: int | None) -> Generator[bytes, None, None]:
        """Yield a range of an object, resuming after a broken connection.

        S3 hangs up on a reader that pauses. An attempt that yields no bytes is not retried.
        """
        with self._errors():
            while stop is None or start < stop:
                body, stop = self._get(key, start, stop)
                opened_at = start
                try:
                    with closing(body):
                        for chunk in body.iter_chunks(CHUNK_BYTES):
                            start += len(chunk)
                            yield chunk
                except _FAILURES:
                    if start == opened_at:
                        raise

    def _get(self, key: str, start: int, stop: int | None) -> tuple[Any, int]:
        """Request a range, and return the response's body and the offset at which it ends."""
        last = "" if stop is None else stop - 1
        part = {"Range": f"bytes={start}-{last}"} if start or stop else {}
        try:
            response = self.client.get_object(**self._location(key), **part)
        except self.client.exceptions.NoSuchKey as error:
            raise MissingError(f"{key} is missing. Run `wprn verify_storage`.") from error
        end = start + response["ContentLength"]
        if stop not in (None, end):
            response["Body"].close()
            raise StorageError(f"{key} is incomplete. Run `wprn verify_storage`.")
        return response["Body"], end

    def _size(self, key: str) -> int | None:
        with self._errors():
            try:
                return int(self.client.head_object(**self._location(key))["ContentLength"])
            except ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                    return None
                raise

    def _list(self, folder: str) -> dict[str, Stored]:
        with self._errors():
            objects = self._pages("list_objects_v2", "Contents", Prefix=f"{folder}/")
            return {each["Key"]: Stored(each["Size"], each["LastModified"]) for each in objects}

    def _remove(self, key: str) -> None:
        with self._errors():
            self.client.delete_object(**self._location(key))

    def _location(self, key: str) -> dict[str, str]:
        return {"Bucket": self.bucket_name, "Key": key}

    def _pages(self, operation: str, field: str, **options: str) -> Iterator[dict[str, Any]]:
        for page in self.client.get_paginator(operation).paginate(
            Bucket=self.bucket_name, **options
        ):
            yield from page.get(field, [])

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise StorageError(
                f"Storage in {self.description} failed: {str(error).rstrip('.')}. "
                "Check that S3 is reachable, and check the bucket's name, endpoint and credentials."
            ) from error
