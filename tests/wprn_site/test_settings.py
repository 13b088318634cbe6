from wprn_site import environment


def test_pages_have_a_content_security_policy(db, client):
    for url in ("/printers/", "/admin/login/"):
        assert "default-src 'self'" in client.get(url)["Content-Security-Policy"]


def test_a_secret_can_come_from_a_file(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("s3cret\n")
    monkeypatch.setenv("WPRN_METRICS_TOKEN_FILE", str(tmp_path / "secret"))
    assert environment.read("WPRN_METRICS_TOKEN", str) == "s3cret"


def test_base_urls_are_normalised():
    assert environment.base_urls(" HTTP://A:80/, https://[::1]:8443,http://a") == [
        "http://a",
        "https://[::1]:8443",
    ]
