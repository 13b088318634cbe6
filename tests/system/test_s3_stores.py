"""What moto cannot show: a store that checks signatures, and credentials that hang."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import boto3
import pytest

from printers.protocol.ipp.codes import Operation, Status
from tests.support.ceph import ceph_s3
from tests.support.downloads import check_download
from tests.support.environment import wait_for
from tests.support.ipp_client import call

MIB = 1024**2
pytestmark = pytest.mark.slow


def test_a_site_on_ceph(site, tmp_path_factory):
    with ceph_s3(tmp_path_factory.mktemp("ceph")) as url:
        boto3.client("s3", endpoint_url=url).create_bucket(Bucket="wprn")
        site.env |= {"WPRN_S3_BUCKET": "wprn", "WPRN_S3_ENDPOINT_URL": url}
        files = site.import_driver(size=12 * MIB)
        site.add_printers("one", {"name": "lab", "allowed_networks": "127.0.0.0/8"})
        location = site.start().location("one")
        assert location.startswith(url)
        assert site.opened("one").files == site.opened("lab").files == files
        assert site.http.get(location.replace("Expires=600", "Expires=601")).status_code == 403
        asked = site.http.head("/printers/one?createexe&167772681")
        assert site.http.head(asked.headers["location"]).status_code == 200
        check_download(site.http, site.location("lab"))
        assert "intact" in site.run("verify_storage", "--check").stdout


def test_hung_credentials_hold_up_nothing_else(s3_site, tmp_path):
    site = s3_site
    site.import_driver()
    site.add_printers("one")
    site.run("build_webpnp")
    end = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
    answer = {"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "b", "Expiration": end}
    (tmp_path / "issue.py").write_text(
        f"import os, time\nwhile not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.1)\n"
        f"print({json.dumps(answer)!r})"
    )
    config = f"[default]\ncredential_process = {sys.executable} {tmp_path}/issue.py"
    (tmp_path / "config").write_text(config)
    site.env["AWS_CONFIG_FILE"] = str(tmp_path / "config")
    del site.env["AWS_ACCESS_KEY_ID"], site.env["AWS_SECRET_ACCESS_KEY"]
    site.constants = {"printers.persistence.keeper.START_TIMEOUT_SECONDS": 1}
    site.start()
    with ThreadPoolExecutor() as pool:
        selection = pool.submit(site.select, "one")
        described = call(site.http, f"{site.url}/printers/one", Operation.GET_PRINTER_ATTRIBUTES)
        assert described.code == Status.OK
        assert "cannot reach its storage" in selection.result().text
    (tmp_path / "go").touch()
    assert wait_for(lambda: site.select("one").status_code == 302)


def test_on_s3_only_what_clients_fetch_from_there_is_whole(s3_site, bucket):
    def stored():
        return sorted(key.rpartition(".")[2] for key in bucket.stored() if "webpnp" in key)

    files = s3_site.import_driver(size=MIB)
    s3_site.add_printers({"name": "lab", "allowed_networks": "127.0.0.0/8"})
    assert s3_site.start().opened("lab").files == files
    assert stored() == ["head"]
    s3_site.python("Printer.objects.update(allowed_networks='')")
    wait_for(lambda: s3_site.fetch("lab") and s3_site.location("lab").startswith(bucket.url))
    assert stored() == ["head", "webpnp"]
    assert s3_site.opened("lab").files == files
