"""Bytes to text and back, for files as people really save them. Line ends are left alone."""

import codecs
from dataclasses import dataclass

# What editors save. Among all that chardet knows, a rare one often wins on a note of a few words.
_ENCODINGS = (
    *("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *(f"cp{page}" for page in (*range(1250, 1259), 866, 874, 932, 949)),
    *("iso8859-2", "mac-roman", "koi8-r", "koi8-u", "euc-jp", "gb18030", "big5"),
)
_MARK = "\ufeff"


class NotText(ValueError):
    pass


@dataclass(frozen=True, slots=True)
class Decoded:
    text: str
    encoding: str
    mark: str
    """The byte order mark, if it has one."""

    def encode(self, text: str) -> bytes:
        """Other text, saved the way this was. Raises `UnicodeEncodeError` if it cannot be."""
        return (self.mark + text).encode(self.encoding)

    def decode(self, data: bytes) -> str:
        """What `encode` was given. A fresh guess at those bytes might differ."""
        return data.decode(self.encoding).removeprefix(self.mark)


def decode(data: bytes) -> Decoded:
    encoding, text = "utf-8", data.decode(errors="replace")
    if not _is_utf8(data, text):
        encoding = _detected(data)
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise NotText(f"it begins as {encoding}, but byte {error.start} is not") from None
    return Decoded(text.removeprefix(_MARK), encoding, _MARK * text.startswith(_MARK))


def _is_utf8(data: bytes, text: str) -> bool:
    """A stray byte leaves it so. Such a page is never edited, as it cannot be saved as it was."""
    stray = text.count("\ufffd") - data.count("\ufffd".encode())
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore")) if stray else 0
    return "\0" not in text and 5 * stray <= beyond_ascii


def _detected(data: bytes) -> str:
    import chardet  # Most workspaces never need it.

    encoding = chardet.detect(
        data, max_bytes=len(data), include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if encoding is None:
        raise NotText("it holds binary data")
    if encoding in ("utf-16", "utf-32"):  # These codecs would write this machine's byte order.
        return f"{encoding}-{'le' if data.startswith(codecs.BOM_UTF16_LE) else 'be'}"
    return encoding
