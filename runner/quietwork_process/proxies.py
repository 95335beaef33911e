"""The user's proxy settings and certificate authorities, for all our HTTP clients. Internal."""

import os
import re
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from quietwork_process.urls import is_local

if TYPE_CHECKING:
    import ssl


def system_trust() -> "ssl.SSLContext":
    """A TLS context that trusts the system's certificate store and `SSL_CERT_FILE`."""
    import ssl

    import truststore

    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_default_verify_paths()
    return context


def proxy_for(url: str) -> str | None:
    """The proxy for a URL, from the environment or else from the settings of macOS or Windows."""
    from urllib.request import getproxies, proxy_bypass

    if is_local(url):
        return None
    parts, proxies = urlsplit(url), getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all") or proxies.get("socks")
    if not proxy or proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    if proxy == proxies.get("socks"):  # macOS reports a SOCKS proxy with the scheme http://.
        return f"socks5://{proxy.rpartition('://')[2]}"
    return _normalize_scheme(proxy)


def correct_proxy_variables() -> None:
    """Normalize the proxy variables, for libraries that create their own httpx clients."""
    for name in list(os.environ):
        if name.lower() in ("http_proxy", "https_proxy", "all_proxy") and os.environ[name]:
            os.environ[name] = _normalize_scheme(os.environ[name])


def _normalize_scheme(proxy: str) -> str:
    """Give the proxy a scheme that httpx accepts. It refuses socks://, which GNOME writes."""
    return re.sub(r"^socks://", "socks5://", proxy) if "://" in proxy else f"http://{proxy}"
