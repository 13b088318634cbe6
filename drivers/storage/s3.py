import tempfile
from collections.abc import Generator, Iterator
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

from drivers.formats.limits import MIB
from drivers.storage.base import CHUNK_BYTES, Composer, ObjectStore, StorageError, Stored

# A presigned URL dies with the credentials that signed it. botocore renews temporary ones at
# least ten minutes before they end, so a URL of this lifetime always gets all of it.
URL_SECONDS = 600
_SMALLEST_PART = 5 * MIB  # Every part but the last must be this large.
_COPIED_PART = 256 * MIB  # Far below S3's 5 GiB, so that one copy ends within the read timeout.
_HEADERS = {"ContentType": "application/octet-stream"}
_TRANSFER = TransferConfig(max_concurrency=4)
_FAILURES = (BotoCoreError, ClientError, Boto3Error)


class S3Store(S3Storage, ObjectStore):  # type: ignore[misc]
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
        super().__init__(client_config=config, **options)

    @cached_property
    def client(self) -> Any:
        # django-storages connects anew in each thread. A client can be shared.
        return self.connection.meta.client

    @property
    def description(self) -> str:
        return f"the S3 bucket {self.bucket_name}"

    def put(self, key: str, source: Path) -> None:
        with self._errors():
            self.client.upload_file(
                str(source), self.bucket_name, key, ExtraArgs=dict(_HEADERS), Config=_TRANSFER
            )

    def composer(self, source_key: str, start: int, stop: int) -> Composer:
        split = min(start + _SMALLEST_PART, stop)
        lead = cache(lambda: b"".join(self.read(source_key, start, split)))

        def compose(key: str, head: bytes) -> None:
            with self._errors():
                if split == stop:
                    self.client.put_object(**self._at(key), Body=head + lead(), **_HEADERS)
                else:
                    taken = max(_SMALLEST_PART - len(head), 0)
                    self._join(key, head + lead()[:taken], source_key, start + taken, stop)

        return compose

    def _join(self, key: str, first_part: bytes, source_key: str, start: int, stop: int) -> None:
        created = self.client.create_multipart_upload(**self._at(key), **_HEADERS)
        upload = self._at(key) | {"UploadId": created["UploadId"]}
        try:
            tags = [self.client.upload_part(**upload, PartNumber=1, Body=first_part)["ETag"]]
            for at in range(start, stop, _COPIED_PART):
                copied = self.client.upload_part_copy(
                    **upload,
                    PartNumber=len(tags) + 1,
                    CopySource=self._at(source_key),
                    CopySourceRange=f"bytes={at}-{min(at + _COPIED_PART, stop) - 1}",
                )
                tags.append(copied["CopyPartResult"]["ETag"])
            parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]
            self.client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        except BaseException:
            with suppress(*_FAILURES):  # If this fails too, discard_unfinished gets it later.
                self.client.abort_multipart_upload(**upload)
            raise

    def read(
        self, key: str, start: int = 0, stop: int | None = None
    ) -> Generator[bytes, None, None]:
        last = "" if stop is None else stop - 1
        part = {"Range": f"bytes={start}-{last}"} if start or stop else {}
        with self._errors():
            response = self.client.get_object(**self._at(key), **part)
            with closing(response["Body"]) as body:
                if stop is not None and response["ContentLength"] != stop - start:
                    raise StorageError(f"{key} is cut off. Run `wprn verify_storage`.")
                yield from body.iter_chunks(CHUNK_BYTES)

    @contextmanager
    def local_copy(self, key: str) -> Iterator[Path]:
        with tempfile.NamedTemporaryFile(prefix="wprn-download-") as copy:
            copy.writelines(self.read(key))
            copy.flush()
            yield Path(copy.name)

    def size_of(self, key: str) -> int | None:
        with self._errors():
            try:
                return int(self.client.head_object(**self._at(key))["ContentLength"])
            except ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                    return None
                raise

    def inventory(self, folder: str) -> dict[str, Stored]:
        with self._errors():
            objects = self._list("list_objects_v2", "Contents", folder)
            return {each["Key"]: Stored(each["Size"], each["LastModified"]) for each in objects}

    def remove(self, key: str) -> None:
        with self._errors():
            self.client.delete_object(**self._at(key))

    def discard_unfinished(self, folder: str, before: datetime | None = None) -> None:
        with self._errors():
            # Some stores take only a whole key as the prefix here, so the folder is picked out.
            for upload in list(self._list("list_multipart_uploads", "Uploads")):
                key = upload["Key"]
                if key.startswith(f"{folder}/") and (not before or upload["Initiated"] < before):
                    self.client.abort_multipart_upload(**self._at(key), UploadId=upload["UploadId"])

    def direct_url(self, key: str, method: str) -> str | None:
        if self.through_server:
            return None
        if self.public_url:
            return f"{self.public_url}/{key}"
        with self._errors():
            # The signature covers the method, so a client that asked with HEAD needs its own.
            operation = "head_object" if method == "HEAD" else "get_object"
            return str(self.client.generate_presigned_url(operation, self._at(key), URL_SECONDS))

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self.bucket_name, "Key": key}

    def _list(self, operation: str, field: str, folder: str = "") -> Iterator[dict[str, Any]]:
        prefix = {"Prefix": f"{folder}/"} if folder else {}
        for page in self.client.get_paginator(operation).paginate(
            Bucket=self.bucket_name, **prefix
        ):
            yield from page.get(field, [])

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise StorageError(
                f"Storage in {self.description} failed: {str(error).rstrip('.')}. "
                "Check that S3 is up, and the bucket's name, endpoint and credentials."
            ) from error
