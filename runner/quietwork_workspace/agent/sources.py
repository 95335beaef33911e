"""Reads the feeds and folders that the user has approved for import.

The runtime does this on the sidecar's behalf, so a graph can reach no other source.
"""

import os
import sqlite3
import time
import zlib
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from pathlib import Path
from urllib.parse import urljoin, urlsplit

from quietwork.extension import escape_surrogates
from quietwork_markdown.paths import icloud_stub_target, is_skipped
from quietwork_process.proxies import proxy_for, system_trust
from quietwork_process.urls import without_secrets
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_server.decoding import NotText, decode
from quietwork_workspace.agent.grants import Permission
from quietwork_workspace.config.workspace import Source
from quietwork_workspace.notes.index.file_reading import digest
from quietwork_workspace.notes.index.filesystem import (
    Unreadable,
    is_link,
    is_placeholder,
    on_disk,
    read_bytes,
)
from quietwork_workspace.process.sqlite_tables import table

MAX_FEED_BYTES = 10_000_000
# The limit in seconds for one fetch, including its redirects.
TIME_LIMIT = 30.0
MAX_REDIRECTS = 5
MAX_FILES_PER_READ = 50
IMPORTED_SUFFIXES = (".md", ".markdown", ".txt", ".html", ".htm")
_PORTS = {"http": 80, "https": 443}


class SourceFailed(Exception):
    pass


def resolved(sources: Sequence[Source], root: Path) -> tuple[Source, ...]:
    """The sources with each folder's real path, so that a symlink cannot hide where it leads."""
    return tuple(
        source if source.folder is None else Source(folder=_real_path(root, source.folder))
        for source in sources
    )


def _real_path(root: Path, folder: str) -> str:
    try:
        return escape_surrogates(str((root / Path(folder).expanduser()).resolve()))
    except (OSError, RuntimeError):
        return escape_surrogates(str(root / folder))


def need_for(sources: Sequence[Source]) -> Permission:
    named = [f"fetch {s.feed}" if s.feed else f"read the folder {s.folder}" for s in sources]
    return Permission("work", "\n".join(named) or "run")


def name_of(source: Source) -> str:
    return source.folder or without_secrets(source.feed or "")


def cache_validators(source: Source, category: str, db: sqlite3.Connection) -> list[str]:
    """What lets a read skip old content: a feed's ETag and date, or the keys of imported files."""
    if source.feed is None:
        rows = db.execute("SELECT key FROM candidates WHERE category = ?", (category,))
        return [key for (key,) in rows]
    row = db.execute("SELECT etag, modified FROM feeds WHERE url = ?", (source.feed,)).fetchone()
    return list(row or ("", ""))


def read(source: Source, after: str, known: list[str]) -> pb.SourceContent:
    if source.feed is not None:
        return _fetch_feed(source.feed, *known)
    return _read_folder(source.folder or "", after, set(known))


def save_validators(source: Source, content: pb.SourceContent, db: sqlite3.Connection) -> None:
    """Store a feed's ETag and date. Call this only after its items are stored, or they are lost."""
    row = {"url": source.feed, "etag": content.etag, "modified": content.modified}
    table(db, "feeds").insert(row, replace=True)


def _fetch_feed(url: str, etag: str, modified: str) -> pb.SourceContent:
    import httpx
    from socksio import SOCKSError

    deadline, identity = time.monotonic() + TIME_LIMIT, digest(url.encode())
    headers = {"If-None-Match": etag, "If-Modified-Since": modified}
    headers |= {"User-Agent": "Quietwork", "Accept-Encoding": "gzip"}
    headers = {name: value for name, value in headers.items() if value}
    fetch = partial(httpx.stream, "GET", headers=headers, timeout=TIME_LIMIT, trust_env=False)
    try:
        for _ in range(MAX_REDIRECTS):
            with fetch(url, proxy=proxy_for(url), verify=system_trust()) as reply:
                if reply.status_code == 304:
                    return pb.SourceContent(etag=etag, modified=modified)
                if reply.has_redirect_location:
                    url = _redirected(url, reply.headers["location"])
                    continue
                if reply.status_code not in (200, 203):
                    raise SourceFailed(f"it answered with status {reply.status_code}")
                coding = reply.headers.get("content-encoding", "")
                return pb.SourceContent(
                    feed=_read_response(reply.iter_raw(), coding.strip().lower(), deadline),
                    etag=reply.headers.get("etag", ""),
                    modified=reply.headers.get("last-modified", ""),
                    content_type=reply.headers.get("content-type", ""),
                    base=without_secrets(url),
                    identity=identity,
                )
    except httpx.TimeoutException:
        raise SourceFailed(timeout_message()) from None
    except (httpx.HTTPError, httpx.InvalidURL, SOCKSError, zlib.error, ValueError) as error:
        raise SourceFailed(f"it cannot be fetched: {error or type(error).__name__}") from None
    raise SourceFailed("it redirects too often")


def _read_response(chunks: Iterable[bytes], coding: str, deadline: float) -> bytes:
    """Read and decompress a response within the limits. httpx would decompress any size."""
    data = bytearray()
    for chunk in chunks:
        data += chunk
        if time.monotonic() > deadline:
            raise SourceFailed(timeout_message())
        if len(data) > MAX_FEED_BYTES:
            break
    if coding in ("br", "zstd", "compress"):
        raise SourceFailed(f"it is packed with {coding}, which was not asked for")
    if coding in ("gzip", "x-gzip", "deflate") and len(data) <= MAX_FEED_BYTES:
        is_bare = coding == "deflate" and int.from_bytes(data[:2]) % 31
        data[:] = zlib.decompressobj(-15 if is_bare else 47).decompress(data, MAX_FEED_BYTES + 1)
    if len(data) > MAX_FEED_BYTES:
        raise SourceFailed("it is past the limit of 10 MB")
    if not data:
        raise SourceFailed("it is empty")
    return bytes(data)


def timeout_message() -> str:
    return f"it did not answer within {TIME_LIMIT:g} s"


def _read_folder(folder: str, after: str, known: Collection[str]) -> pb.SourceContent:
    """Read the next few files, in order of name, that have not been imported before."""
    if not (top := on_disk(Path(folder))).is_dir():
        raise SourceFailed("it is not a folder")
    names = []
    for parent, folders, files in os.walk(top):
        folders[:] = [name for name in folders if _should_descend(Path(parent, name))]
        known_as = {icloud_stub_target(name) or name for name in files}
        paths = (Path(parent, name) for name in known_as if not is_skipped(name))
        names += [
            path.relative_to(top).as_posix()
            for path in paths
            if path.suffix.lower() in IMPORTED_SUFFIXES and not path.is_symlink()
        ]
    content = pb.SourceContent()
    for name in sorted(names, key=escape_surrogates):
        key = f"file {digest(os.fsencode(Path(folder, name)))}"
        if escape_surrogates(name) > after and key not in known:
            file = content.files.add(name=escape_surrogates(name), key=key)
            try:
                file.text = _text_of(top / name)
            except (OSError, Unreadable, NotText) as error:
                file.error = getattr(error, "strerror", None) or str(error)
            if len(content.files) == MAX_FILES_PER_READ or content.ByteSize() > MAX_FEED_BYTES:
                break
    return content


def _text_of(file: Path) -> str:
    # A listed file that does not exist is one for which iCloud has left only a stub.
    if not file.exists() or is_placeholder(file.lstat()):
        raise Unreadable("It is only in the cloud. It is imported once you download it.")
    return decode(read_bytes(file)).text


def _should_descend(folder: Path) -> bool:
    try:
        return not is_skipped(folder.name) and not is_link(folder.lstat())
    except OSError:
        return False


def _redirected(url: str, location: str) -> str:
    old, new = urlsplit(url), urlsplit(target := urljoin(url, location))
    ports = {None if a.port == _PORTS.get(a.scheme) else a.port for a in (old, new)}
    if new.hostname != old.hostname or len(ports) > 1 or new.scheme not in (old.scheme, "https"):
        raise SourceFailed(
            f"it has moved to {without_secrets(target)}, which was not approved."
            " Put the new address in quietwork.toml"
        )
    return target
