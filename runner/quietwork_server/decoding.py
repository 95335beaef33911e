"""Decodes text files in any common encoding, and encodes them back. Line endings are kept."""

import codecs
from dataclasses import dataclass

# The encodings that editors save. If chardet may choose from all that it knows, it often picks a
# rare one for a short note.
_ENCODINGS = (
    *("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *(f"cp{page}" for page in (*range(1250, 1259), 866, 874, 932, 949)),
    *("iso8859-2", "mac-roman", "koi8-r", "koi8-u", "euc-jp", "gb18030", "big5"),
)
_BOM = "\ufeff"


class NotText(ValueError):
    pass


@dataclass(frozen=True, slots=True)
class Decoded:
    text: str
    encoding: str
    mark: str
    """The byte order mark, if it has one."""

    def encode(self, text: str) -> bytes:
        """Encode new text as the original was encoded. May raise `UnicodeEncodeError`."""
        return (self.mark + text).encode(self.encoding)

    def decode(self, data: bytes) -> str:
        """Reverse `encode`. Detecting the encoding again might give a different answer."""
        return data.decode(self.encoding).removeprefix(self.mark)


def decode(data: bytes) -> Decoded:
    encoding, text = "utf-8", data.decode(errors="replace")
    if not _is_utf8(data, text):
        encoding = _detect_encoding(data)
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise NotText(f"it begins as {encoding}, but byte {error.start} is not") from None
    return Decoded(text.removeprefix(_BOM), encoding, _BOM * text.startswith(_BOM))


def _is_utf8(data: bytes, text: str) -> bool:
    """Whether the data is UTF-8, allowing for a few invalid bytes.

    A page with invalid bytes is never edited, because those bytes could not be written back.
    """
    invalid_bytes = text.count("\ufffd") - data.count("\ufffd".encode())
    non_ascii = len(text) - len(text.encode("ascii", "ignore")) if invalid_bytes else 0
    return "\0" not in text and 5 * invalid_bytes <= non_ascii


def _detect_encoding(data: bytes) -> str:
    import chardet  # Most workspaces never need it.

    encoding = chardet.detect(
        data, max_bytes=len(data), include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if encoding is None:
        raise NotText("it holds binary data")
    if encoding in ("utf-16", "utf-32"):  # These codecs would write this machine's byte order.
        return f"{encoding}-{'le' if data.startswith(codecs.BOM_UTF16_LE) else 'be'}"
    return encoding
