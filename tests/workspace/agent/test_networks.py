"""Feeds and models behind a SOCKS proxy, or under a company's own certificate authority."""

import json
import os
import shutil
import ssl
import subprocess

import pytest

from quietwork.extension import Extension
from quietwork_process.proxies import proxy_for
from quietwork_workspace.agent import sources
from quietwork_workspace.config.workspace import Source
from support.folders import write
from support.http_servers import atom, http_server, socks_proxy
from support.runtimes import open_workspace
from support.skips import skip_missing

NEWS = atom("News")


def fetch(url):
    return sources.read(Source(feed=url), "", ["", ""]).feed


@pytest.fixture(autouse=True)
def no_proxy_of_the_machines(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def tls(tmp_path):
    """A server's TLS context, whose certificate is `cert.pem`."""
    if not shutil.which("openssl"):
        skip_missing("openssl")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    named = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1,DNS:model.invalid"
    files = "-addext extendedKeyUsage=serverAuth -keyout key.pem -out cert.pem"
    command = f"{request} {named} {files}".split()
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    return context


@pytest.mark.parametrize("scheme", ["socks", "socks5", "socks5h"])
def test_a_feed_is_fetched_through_a_socks_proxy(feeds, monkeypatch, scheme):
    feeds.files["/feed"] = NEWS
    with socks_proxy(feeds.url) as (port, hosts):
        monkeypatch.setenv("all_proxy", f"{scheme}://127.0.0.1:{port}/")
        assert fetch("http://news.invalid/feed") == fetch(f"{feeds.url}/feed") == NEWS
    assert hosts == ["news.invalid"]


def test_the_proxy_depends_on_the_scheme_and_on_no_proxy(monkeypatch):
    monkeypatch.setenv("https_proxy", "127.0.0.1:3128")
    monkeypatch.setenv("no_proxy", "wiki.invalid")
    urls = "https://news.invalid", "http://news.invalid", "https://me@our.wiki.invalid:8443/"
    assert [proxy_for(url) for url in urls] == ["http://127.0.0.1:3128", None, None]


def test_a_feed_is_fetched_only_if_its_certificate_authority_is_trusted(tls, tmp_path, monkeypatch):
    with http_server(lambda *_: (200, {}, NEWS), tls) as url:
        with pytest.raises(sources.SourceFailed, match="certificate"):
            fetch(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
        assert fetch(url) == NEWS


async def test_a_model_is_reached_through_a_proxy_and_a_private_certificate_authority(
    root, home, tls, tmp_path, monkeypatch
):
    reply = {"message": {"role": "assistant", "content": "Ok"}, "done": True}
    profile = 'provider = "ollama"\nmodel = "m"\nbase_url = "https://model.invalid"'
    write(home, {"config.toml": f"embedding.enabled = false\n[models.local]\n{profile}"})
    with (
        http_server(lambda *_: (200, {}, json.dumps(reply).encode()), tls) as url,
        socks_proxy(url) as (port, hosts),
    ):
        monkeypatch.setenv("ALL_PROXY", f"socks://127.0.0.1:{port}/")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
        async with open_workspace(root, brief=True) as runtime:
            run = await runtime.runner.runs.submit("prompt", {"prompt": "Look."})
            run = await Extension(runtime.runner).wait_until_blocked(run.id)
    assert (run.error, hosts) == (None, ["model.invalid"])
