import json
import random
import sys
from datetime import UTC, datetime, timedelta

import pytest

from drivers.storage import s3
from drivers.storage.base import StorageError
from tests.support.s3 import Bucket

MIB = 1024**2


@pytest.fixture
def store(bucket):
    return s3.S3Store(bucket_name=bucket.name, endpoint_url=bucket.url)


@pytest.mark.parametrize("size", [1, 5 * MIB, 5 * MIB + 1, 17 * MIB])
def test_composing_at_the_edges_of_the_part_sizes(store, bucket, tmp_path, size):
    data = random.Random(size).randbytes(10 + size)
    (tmp_path / "source").write_bytes(data)
    store.put("builds/a", tmp_path / "source")
    store.composer("builds/a", 10, len(data))("webpnp/b", b"head")
    assert b"".join(store.read("webpnp/b")) == b"head" + data[10:]
    assert not bucket.unfinished()


def test_a_listing_follows_its_pages(store, bucket):
    store.client.meta.events.register(
        "provide-client-params.s3.ListObjectsV2", lambda params, **_: params.update(MaxKeys=2)
    )
    for key in [*(f"webpnp/{number}" for number in range(5)), "webpnp-other/x"]:
        bucket.client.put_object(Bucket=bucket.name, Key=key, Body=b"x")
    assert sorted(store.inventory("webpnp")) == [f"webpnp/{number}" for number in range(5)]


def test_others_multipart_uploads_are_left_alone(store, bucket):
    for key in ("webpnp/a", "backups/a"):
        bucket.client.create_multipart_upload(Bucket=bucket.name, Key=key)
    store.discard_unfinished("webpnp")
    assert [each["Key"] for each in bucket.unfinished()] == ["backups/a"]


def test_a_presigned_url_carries_a_temporary_credentials_token(bucket, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "temporary")
    url = s3.S3Store(bucket_name=bucket.name, endpoint_url=bucket.url).direct_url("a", "GET")
    assert "X-Amz-Security-Token=temporary" in url
    assert "X-Amz-Expires=600" in url


@pytest.mark.parametrize("head_size", [4, 6 * MIB])
def test_all_parts_but_the_last_have_one_size_as_r2_demands(store, bucket, tmp_path, head_size):
    (tmp_path / "source").write_bytes(bytes(17 * MIB))
    store.put("builds/a", tmp_path / "source")
    sizes = []

    def note_sizes(params, **_):
        place = {name: params[name] for name in ("Bucket", "Key", "UploadId")}
        sizes.extend(part["Size"] for part in bucket.client.list_parts(**place)["Parts"])

    store.client.meta.events.register(
        "provide-client-params.s3.CompleteMultipartUpload", note_sizes
    )
    store.composer("builds/a", 10, 17 * MIB)("webpnp/b", bytes(head_size))
    assert len(sizes) == 4
    assert set(sizes[:-1]) == {max(5 * MIB, head_size)}
    assert sizes[-1] <= sizes[0]


def test_a_read_carries_on_after_s3_hangs_up(store, bucket):
    data = random.Random(1).randbytes(4 * MIB)
    bucket.client.put_object(Bucket=bucket.name, Key="a", Body=data)
    bucket.fault = lambda kind, path: "cut"
    assert b"".join(store.read("a")) == data
    assert b"".join(store.read("a", 7, 3 * MIB)) == data[7 : 3 * MIB]


def test_a_read_is_given_up_once_s3_stays_down(store, bucket):
    bucket.client.put_object(Bucket=bucket.name, Key="a", Body=bytes(4 * MIB))
    faults = iter(["cut"])
    bucket.fault = lambda kind, path: next(faults, 503)
    with pytest.raises(StorageError):
        b"".join(store.read("a"))


def test_urls_are_signed_for_the_buckets_own_region(moto_port, caplog):
    with Bucket(moto_port, "eu-west-2") as bucket:
        url = s3.S3Store(bucket_name=bucket.name, endpoint_url=bucket.url).direct_url("a", "GET")
    assert "%2Feu-west-2%2Fs3%2F" in url
    assert "Set AWS_DEFAULT_REGION=eu-west-2" in caplog.text


def test_aws_region_counts_where_no_default_region_is_set(bucket, monkeypatch):
    monkeypatch.delenv("AWS_DEFAULT_REGION")
    monkeypatch.setenv("AWS_REGION", "auto")
    url = s3.S3Store(bucket_name=bucket.name, endpoint_url=bucket.url).direct_url("a", "GET")
    assert "%2Fauto%2Fs3%2F" in url


@pytest.mark.parametrize(("minutes", "expires"), [(60, "600"), (7, "240"), (3, None)])
def test_no_url_outlives_its_credentials(bucket, monkeypatch, tmp_path, minutes, expires):
    end = (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()
    answer = {"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "b", "Expiration": end}
    (tmp_path / "issue.py").write_text(f"print({json.dumps(answer)!r})")
    config = f"[default]\ncredential_process = {sys.executable} {tmp_path}/issue.py"
    (tmp_path / "config").write_text(config)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    url = s3.S3Store(bucket_name=bucket.name, endpoint_url=bucket.url).direct_url("a", "GET")
    assert (url and url.partition("X-Amz-Expires=")[2][:3]) == expires
