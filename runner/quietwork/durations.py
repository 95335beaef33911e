"""Parsing and formatting durations and instants, and converting to and from Unix milliseconds."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import TypeAlias, overload

from quietwork.errors import InvalidInput

Duration: TypeAlias = timedelta | float | str

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
# Far beyond any use, and small enough that adding it to an instant cannot overflow.
MAX_DURATION = timedelta(days=36_500)

_UNITS = {
    name: seconds
    for names, seconds in [
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w wk week weeks", 604_800),
    ]
    for name in names.split()
}
_WORDS = {"minutely": 60, "hourly": 3600, "daily": 86_400, "weekly": 604_800}
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]{1,9})?"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)[\s,]*(?:and\s+)?")


def parse_duration(value: Duration, field: str = "duration") -> timedelta:
    """Parse a duration of zero or more. `field` names the value in error messages."""
    if isinstance(value, timedelta):
        seconds: float | None = value.total_seconds()
    elif isinstance(value, str):
        seconds = _parse_seconds(value.strip().lower())
        if months := re.fullmatch(rf"\s*({_NUMBER})\s*M\s*", value):
            raise InvalidInput(
                f'{field}: {value!r} could mean minutes or months. Write "{months[1]}m" for'
                f' minutes, and for months "{30 * float(months[1]):g}d", or as a cadence "monthly".'
            )
    else:
        seconds = value if type(value) in (int, float) else None
    if seconds is None or seconds != seconds:
        raise InvalidInput(f'{field}: {value!r} is not a duration. Try "90s", "1h30m" or "2 days".')
    if seconds < 0:
        raise InvalidInput(f"{field}: {value!r} is negative")
    if seconds > MAX_DURATION.total_seconds():
        raise InvalidInput(f"{field}: {value!r} is longer than 100 years")
    return timedelta(seconds=seconds)


def parse_positive(value: Duration, field: str) -> timedelta:
    duration = parse_duration(value, field)
    if duration < MILLISECOND:
        raise InvalidInput(f"{field}: must be at least 1 ms, got {value!r}")
    return duration


def parse_limit(value: Duration | None, field: str) -> timedelta | None:
    """Parse a positive duration. Return None for None or "never"."""
    return None if value is None or value == "never" else parse_positive(value, field)


def _parse_seconds(text: str) -> float | None:
    if text in _WORDS:
        return _WORDS[text]
    if re.fullmatch(_NUMBER, text):
        return float(text)
    text = re.sub(r"(?<=\d),(?=\d\d?\s*[a-z])", ".", text)  # As in 1,5h.
    if iso := re.fullmatch(r"p([\d.]+w)?([\d.]+d)?(?:t([\d.hms]+))?", text):
        text = "".join(filter(None, iso.groups()))
    text = re.sub(r"^(?:an?|one) ", "1 ", text)
    total, position = 0.0, 0
    while (part := _PART.match(text, position)) and part[2] in _UNITS:
        total += float(part[1]) * _UNITS[part[2]]
        position = part.end()
    return total if text and position == len(text) else None


def format_duration(duration: timedelta) -> str:
    """The shortest text that `parse_duration` reads back, to the millisecond."""
    rest, text = duration // MILLISECOND, ""
    for unit, size in (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)):
        count, rest = divmod(rest, size)
        text += f"{count}{unit}" if count else ""
    return text or "0s"


def parse_instant(value: datetime | str, field: str) -> datetime:
    """Parse a time to UTC, to the millisecond. Text without an offset is in the user's zone."""
    try:
        instant = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
        if isinstance(value, str) and instant.tzinfo is None:
            instant = instant.astimezone()
    except (ValueError, OverflowError):
        raise InvalidInput(f'{field}: {value!r} is not a time. Try "2030-01-31 09:00".') from None
    if not isinstance(instant, datetime) or instant.utcoffset() is None:
        raise InvalidInput(f"{field}: expected a datetime with a time zone, got {value!r}")
    if not 1970 <= instant.year < 9000:
        raise InvalidInput(f"{field}: the year {instant.year} is out of range")
    return from_ms(to_ms(instant))


@overload
def to_ms(instant: datetime) -> int: ...
@overload
def to_ms(instant: datetime | None) -> int | None: ...
def to_ms(instant: datetime | None) -> int | None:
    return None if instant is None else (instant - EPOCH) // MILLISECOND


@overload
def from_ms(ms: int) -> datetime: ...
@overload
def from_ms(ms: int | None) -> datetime | None: ...
@lru_cache(maxsize=256)  # Runs written by one commit have the same timestamps.
def from_ms(ms: int | None) -> datetime | None:
    return None if ms is None else EPOCH + MILLISECOND * ms
