"""Cadences, the rules for when a schedule is due: `Every`, `Cron` and `Once`.

Nothing here depends on the current time.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from typing import TypeAlias
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from quietwork.checks import check_count
from quietwork.cron_syntax import cron_from_words, find_overlong_step, normalize_fields
from quietwork.durations import (
    EPOCH,
    MILLISECOND,
    Duration,
    format_duration,
    parse_duration,
    parse_instant,
    parse_positive,
)
from quietwork.errors import InvalidInput, pluralize, unknown_name

_ALIASES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}


def jitter_offset(name: str, interval: Duration, percent: int) -> timedelta:
    """Return a fixed offset for this name, less than `percent` of the interval.

    The offset comes from the name's 64-bit FNV-1a hash, so it is the same at every launch.
    """
    check_count(percent, "jitter_percent", least=0, most=100)
    span = parse_duration(interval, "interval") // MILLISECOND * percent // 100
    digest = 0xCBF29CE484222325
    for byte in name.encode():
        digest = (digest ^ byte) * 0x100000001B3 % 2**64
    return MILLISECOND * (digest % span if span else 0)


@dataclass(frozen=True, init=False)
class Every:
    """A fixed interval. The first slot comes after `initial_delay` plus jitter.

    The delay is counted from `start`, if that is given. No slot falls after `end`.
    """

    interval: timedelta
    initial_delay: timedelta
    jitter_percent: int
    start: datetime | None
    end: datetime | None

    def __init__(
        self,
        interval: Duration,
        *,
        initial_delay: Duration | None = None,
        jitter_percent: int = 0,
        start: datetime | str | None = None,
        end: datetime | str | None = None,
    ) -> None:
        _set_bounds(self, start, end)
        delay = parse_duration(initial_delay or 0, "initial_delay")
        check_count(jitter_percent, "jitter_percent", least=0, most=100)
        object.__setattr__(self, "interval", _whole_ms(_parse_interval(interval, "interval")))
        object.__setattr__(self, "initial_delay", _whole_ms(delay))
        object.__setattr__(self, "jitter_percent", jitter_percent)

    def describe(self) -> str:
        return f"Every {format_duration(self.interval)}{_bounds_in_words(self)}"


@dataclass(frozen=True, init=False)
class Cron:
    """A cron expression (five fields or an `@` alias) in an IANA time zone.

    Without `zone`, the user's current time zone is used.
    """

    expression: str
    zone: str | None = None
    start: datetime | None = None
    end: datetime | None = None

    def __init__(
        self,
        expression: str,
        zone: str | tzinfo | None = None,
        *,
        start: datetime | str | None = None,
        end: datetime | str | None = None,
    ) -> None:
        zone = _name_of(zone) if isinstance(zone, tzinfo) else zone
        vars(self).update(expression=expression, zone=zone)
        self._check()
        _set_bounds(self, in_zone(start, zone), in_zone(end, zone))

    def _check(self) -> None:
        if not isinstance(self.expression, str):
            raise InvalidInput(f"cron: expected text, got {self.expression!r}")
        text = self.expression.strip()
        if zoned := re.match(r"(?:CRON_)?TZ=(\S+)\s+(.*)", text):
            raise InvalidInput(
                f'cron: give the zone separately: Cron("{zoned[2]}", zone="{zoned[1]}"), or --zone.'
            )
        if (intended := _suggest_cadence(text)) and text.lower() not in _ALIASES:
            raise InvalidInput(f"cron: {text!r} is not a cron expression. Write {intended}.")
        if self._fields.startswith("@"):
            raise InvalidInput(f"cron: {unknown_name('alias', self._fields, _ALIASES)}")
        if (count := len(self._fields.split())) != 5:
            raise InvalidInput(
                f"cron: {self.expression!r} has {pluralize(count, 'field')}. It needs five:"
                ' minute, hour, day of month, month and day of week, as in "0 9 * * MON".'
                + " There is none for seconds: use Every."
                * (count > 5)
            )
        _find_zone(self.zone)
        try:
            # Whether a date ever matches depends on neither the zone nor the starting point.
            next(CronSim(self._fields, EPOCH))
        except (CronSimError, ValueError) as error:
            raise InvalidInput(f"cron: {self.expression!r}: {str(error).lower()}") from None
        except StopIteration:
            raise InvalidInput(f"cron: {self.expression!r} never fires") from None
        acts_as, intended = find_overlong_step(self._fields)
        if intended:
            raise InvalidInput(
                f"cron: {self.expression!r} is ambiguous, as a step restarts at its field's"
                f' end. Write "{acts_as}" for what cron would do, or for that interval'
                f' Every("{intended}"), or as a cadence "{intended}".'
            )

    @cached_property
    def _fields(self) -> str:
        text = " ".join(self.expression.split())
        return normalize_fields(_ALIASES.get(text.lower(), text))

    def next_after(self, instant: datetime) -> datetime:
        """The first slot after this instant, in UTC."""
        for slot in cron_slots(self, parse_instant(instant, "instant")):
            return slot
        raise InvalidInput(f"cron: {self.expression!r} never fires after {instant}")

    def describe(self) -> str:
        words = CronSim(find_overlong_step(self._fields)[0], EPOCH).explain()
        return (f"{words} ({self.zone})" if self.zone else words) + _bounds_in_words(self)


@dataclass(frozen=True, init=False)
class Once:
    """A single slot, at the given time."""

    at: datetime

    def __init__(self, at: datetime | str) -> None:
        object.__setattr__(self, "at", parse_instant(at, "at"))

    def describe(self) -> str:
        return f"Once, at {self.at:%Y-%m-%d %H:%M:%S} UTC"


Cadence: TypeAlias = Every | Cron | Once


def cron_slots(cron: Cron, after: datetime) -> Iterator[datetime]:
    """Yield the slots after `after`, in UTC and in strictly increasing order."""
    if cron.start is not None:
        after = max(after, cron.start - MILLISECOND)
    for local in CronSim(cron._fields, after.astimezone(_find_zone(cron.zone))):
        if cron.end is not None and local.astimezone(UTC) > cron.end:
            return
        # If it starts inside an hour that daylight saving repeats, cronsim can return a past time.
        if (slot := local.astimezone(UTC)) > after:
            yield slot
            after = slot


def check_cadence(value: object, field: str) -> Cadence:
    if not isinstance(value, Every | Cron | Once):
        intended = _suggest_cadence(str(value)) or ("*" in str(value) and f'Cron("{value}")')
        advice = f" Write {intended}." if intended else ""
        raise InvalidInput(
            f"{field}: expected Every(…), Cron(…) or Once(…), got {value!r}.{advice}"
        )
    return value


def parse_cadence(value: str | float) -> Every | Cron:
    """Parse a cadence that a person typed: a duration, a cron expression or plain words."""
    if not isinstance(value, str):
        value = f"{parse_positive(value, 'cadence').total_seconds():.10g}"
    if _is_duration(value):
        _parse_interval(value, "cadence")
        return Every(value)
    text, zone = value, None
    if zoned := re.fullmatch(r"(?:CRON_)?TZ=(?P<z>\S+)\s+(?P<t>.*)", value.strip()) or (
        re.fullmatch(r"(?P<t>.*) \((?P<z>\S+)\)", value.strip())
    ):
        text, zone = zoned["t"], zoned["z"]
    if expression := cron_from_words(text):
        return Cron(expression, zone)
    if set(text) & set("*@") or re.match(r"\s*\d\S*(\s+\S+){4}", text):
        return Cron(text, zone)
    raise InvalidInput(
        f'cadence: {value!r} is not a duration or a known cadence. Try "90m", "2 days", words'
        ' such as "weekdays at 9:30", or a cron expression such as "0 9 * * MON".'
    )


def stored_cron(
    expression: str, zone: str | None, start: datetime | None, end: datetime | None
) -> Cron:
    """Build a `Cron` without validation, so that a stored one loads even if it would be refused."""
    vars(cron := object.__new__(Cron)).update(
        expression=expression, zone=zone, start=start, end=end
    )
    return cron


def _set_bounds(
    cadence: Every | Cron, start: datetime | str | None, end: datetime | str | None
) -> None:
    first = None if start is None else parse_instant(start, "start")
    last = None if end is None else parse_instant(end, "end")
    if first and last and last < first:
        raise InvalidInput(f"end: {last:%Y-%m-%d %H:%M:%S} UTC is before the start")
    vars(cadence).update(start=first, end=last)


def in_zone(bound: datetime | str | None, zone: str | None) -> datetime | str | None:
    """Interpret a `start` or `end` text that has no UTC offset in the given time zone."""
    with suppress(ValueError):
        if zone and isinstance(bound, str):
            instant = datetime.fromisoformat(bound.strip())
            return instant.replace(tzinfo=instant.tzinfo or _find_zone(zone))
    return bound


def _bounds_in_words(cadence: Every | Cron) -> str:
    bounds = (("from", cadence.start), ("until", cadence.end))
    return "".join(f", {word} {at:%Y-%m-%d %H:%M:%S} UTC" for word, at in bounds if at)


def _strip_every(text: str) -> str:
    """Remove a leading "every" or "each". For example, "Every day" becomes "1 day"."""
    stripped = re.sub(r"(?i)^\s*(@?every|each)\s+", "", text)
    return f"1 {stripped}" if stripped != text and stripped[:1].isalpha() else stripped


def _is_duration(text: str) -> bool:
    with suppress(InvalidInput):
        return parse_duration(_strip_every(text).lower()) >= timedelta()
    return False


def _parse_interval(value: Duration, field: str) -> timedelta:
    if isinstance(value, str) and re.fullmatch(
        r"\d+(\.\d+)?", number := _strip_every(value).strip()
    ):
        raise InvalidInput(
            f'{field}: {value!r} has no unit. Write "{number}s" for seconds,'
            f' or "{number}m" for minutes.'
        )
    if not isinstance(value, str) or _is_duration(value):
        return parse_positive(_strip_every(value) if isinstance(value, str) else value, field)
    if expression := cron_from_words(value) or ("*" in value and value):
        raise InvalidInput(
            f'{field}: {value!r} is not an interval. Write Cron("{expression}"), or --cron.'
        )
    return parse_positive(value, field)


def _suggest_cadence(text: str) -> str:
    """Return the `Every(…)` or `Cron(…)` call that the text seems to mean, or ""."""
    if _is_duration(text):
        return f'Every("{_strip_every(text)}")'
    return f'Cron("{expression}")' if (expression := cron_from_words(text)) else ""


def _name_of(zone: tzinfo) -> str:
    if not isinstance(name := "UTC" if zone is UTC else getattr(zone, "key", None), str):
        raise InvalidInput(
            f'zone: expected a name such as "Europe/Berlin", or a ZoneInfo, got {zone!r}'
        )
    return name


def forget_local_zone() -> None:
    """Clear the cached local time zone, as a laptop may wake up in another one."""
    _local_zone.clear()


_local_zone: list[tzinfo] = []


def _find_zone(name: str | None) -> tzinfo:
    if name is not None:
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError, TypeError):
            unknown = unknown_name("time zone", str(name), available_timezones())
            raise InvalidInput(f"zone: {unknown}") from None
    for zone in _local_zone:
        return zone
    import tzlocal

    try:
        found: tzinfo = tzlocal.reload_localzone()
    except (KeyError, ValueError, OSError):
        # TZ is not an IANA zone name, so fall back to the current UTC offset.
        found = datetime.now().astimezone().tzinfo or UTC
    _local_zone[:] = [found]
    return found


def _whole_ms(duration: timedelta) -> timedelta:
    return duration // MILLISECOND * MILLISECOND
