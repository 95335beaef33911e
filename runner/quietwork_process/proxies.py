"""The user's proxy and certificate authorities, for every HTTP client of ours. Internal."""

import os
import re
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from quietwork_process.urls import is_local

if TYPE_CHECKING:
    import ssl


def system_trust() -> "ssl.SSLContext":
    """Trusts what the system does, such as a company's own authority, and `SSL_CERT_FILE`."""
    import ssl

    import truststore

    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_default_verify_paths()
    return context


def proxy_for(url: str) -> str | None:
    """By the environment, or else by the settings of macOS or Windows."""
    from urllib.request import getproxies, proxy_bypass

    if is_local(url):
        return None
    parts, proxies = urlsplit(url), getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all") or proxies.get("socks")
    if not proxy or proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    if proxy == proxies.get("socks"):  # macOS calls its address http://, like any other.
        return f"socks5://{proxy.rpartition('://')[2]}"
    return _as_httpx_names_it(proxy)


def correct_proxy_variables() -> None:
    """For a process of our own, whose libraries make their own clients."""
    for name in list(os.environ):
        if name.lower() in ("http_proxy", "https_proxy", "all_proxy") and os.environ[name]:
            os.environ[name] = _as_httpx_names_it(os.environ[name])


def _as_httpx_names_it(proxy: str) -> str:
    """GNOME writes socks://, with no version, and httpx then makes no client at all."""
    return re.sub(r"^socks://", "socks5://", proxy) if "://" in proxy else f"http://{proxy}"
