"""Bytes to text and back, for files as people really save them. Line ends are left alone."""

import codecs
import re
from dataclasses import dataclass

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# In order of preference, where several read equally well.
_LATIN = ("cp1252", "cp1250", "cp1254", "mac_roman", "cp850")
_OTHER = (
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "euc_jp", "gb18030", "big5", "cp949"),
)
_ODD_WORD = re.compile(r"[A-Za-z]*[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*")
_PUNCTUATION = "‘’‚“”„–—…•«»€£¥©®™°§±×·½¼¾²³¿¡\xa0"


class NotText(ValueError):
    pass


@dataclass(frozen=True, slots=True)
class Decoded:
    text: str
    encoding: str = "utf-8"
    mark: bytes = b""

    def encode(self, text: str) -> bytes:
        """Other text, saved the way this was. Raises `UnicodeEncodeError` if it cannot be."""
        return self.mark + text.encode(self.encoding)


def decode(data: bytes) -> Decoded:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            try:
                return Decoded(data[len(mark) :].decode(encoding), encoding, mark)
            except UnicodeDecodeError as error:
                raise NotText(
                    f"it is marked as {encoding}, but byte {error.start} is not"
                ) from None
    if b"\0" in data:
        return _with_zeros(data)
    try:
        return Decoded(data.decode())
    except UnicodeDecodeError:
        return _legacy(data)


def _with_zeros(data: bytes) -> Decoded:
    even, odd = data[::2].count(0), data[1::2].count(0)
    encoding = "utf-16-le" if odd > even else "utf-16-be"
    # UTF-16 has a zero in each space and line end, and nearly always on the same side.
    if max(even, odd) <= max(4 * min(even, odd), len(data) // 40):
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        raise NotText("it holds binary data") from None
    if text.count("\0") > len(text) // 20:
        raise NotText("it holds binary data")
    return Decoded(text, encoding)


def _legacy(data: bytes) -> Decoded:
    """No file names its code page, so this is a guess: the one under which it reads best."""
    lenient = data.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 4 * lenient.count("\ufffd"):
        # UTF-8 with a stray byte. No codec bears this name, so the page is read and never edited.
        return Decoded(lenient, "damaged utf-8")
    runs = re.findall(rb"[\x80-\xff]+", data)
    # Accented letters stand among plain ones. Other scripts come in runs.
    if sum(map(len, runs)) >= 2 * len(runs) and len(max(runs, key=len)) > 3:
        from charset_normalizer import from_bytes

        if best := from_bytes(data, cp_isolation=list(_OTHER), threshold=0.5).best():
            return Decoded(data.decode(best.encoding), best.encoding)
    readings = []
    for encoding in _LATIN:
        try:
            readings.append(Decoded(data.decode(encoding), encoding))
        except UnicodeDecodeError:
            continue
    return min(readings, key=lambda reading: _oddness(reading.text))


def _oddness(text: str) -> int:
    """How many words hold a sign or a capital where a writer would put none."""
    odd = 0
    for word in _ODD_WORD.findall(text[:100_000]):
        for part in re.split("[’–—…\xa0]", word):
            letters = part.strip(_PUNCTUATION)
            plausible = letters.isalpha() and (letters[1:].islower() or letters.isupper())
            odd += bool(letters) and not (plausible or (len(letters) == 1 and letters.isalpha()))
        odd += bool(re.search(r"[ƒˆ]|[‚„](?!\w)|\w[‚„]", word))
    return odd
