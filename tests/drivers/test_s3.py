import random

import pytest

from drivers.storage import s3

MIB = 1024**2


@pytest.fixture
def store(bucket):
    return s3.S3Store(bucket_name=bucket.name, endpoint_url=bucket.url)


@pytest.mark.parametrize("size", [1, 5 * MIB, 5 * MIB + 1, 17 * MIB])
def test_composing_at_the_edges_of_the_part_sizes(store, bucket, tmp_path, monkeypatch, size):
    monkeypatch.setattr(s3, "_COPIED_PART", 5 * MIB)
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
