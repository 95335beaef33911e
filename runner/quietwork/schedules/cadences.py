"""When slots fall: `Every`, `Cron` and `Once`. Nothing here reads the clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import TypeAlias
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from quietwork.checks import check_count
from quietwork.durations import (
    EPOCH,
    MILLISECOND,
    Duration,
    format_duration,
    parse_duration,
    parse_instant,
    parse_positive,
)
from quietwork.errors import InvalidInput, counted, no_such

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
    """A fixed offset for this name, below `percent` of the interval: 64-bit FNV-1a, in ms."""
    check_count(percent, "jitter_percent", least=0, most=100)
    span = parse_duration(interval, "interval") // MILLISECOND * percent // 100
    digest = 0xCBF29CE484222325
    for byte in name.encode():
        digest = (digest ^ byte) * 0x100000001B3 % 2**64
    return MILLISECOND * (digest % span if span else 0)


@dataclass(frozen=True, init=False)
class Every:
    """A first slot after `initial_delay` and jitter, then one every `interval` exactly."""

    interval: timedelta
    initial_delay: timedelta
    jitter_percent: int

    def __init__(
        self, interval: Duration, *, initial_delay: Duration | None = None, jitter_percent: int = 0
    ) -> None:
        delay = parse_duration(initial_delay or 0, "initial_delay")
        check_count(jitter_percent, "jitter_percent", least=0, most=100)
        object.__setattr__(self, "interval", _whole_ms(parse_positive(interval, "interval")))
        object.__setattr__(self, "initial_delay", _whole_ms(delay))
        object.__setattr__(self, "jitter_percent", jitter_percent)

    def describe(self) -> str:
        return f"Every {format_duration(self.interval)}"


@dataclass(frozen=True)
class Cron:
    """Five fields or an `@` alias, in an IANA zone. With none, it follows the user's."""

    expression: str
    zone: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.expression, str):
            raise InvalidInput(f"cron: expected text, got {self.expression!r}")
        if self._fields.startswith("@"):
            raise InvalidInput(f"cron: {no_such('alias', self._fields, _ALIASES)}")
        if (count := len(self._fields.split())) != 5:
            raise InvalidInput(
                f"cron: {self.expression!r} has {counted(count, 'field')}. It needs five:"
                " minute, hour, day of month, month and day of week."
            )
        _find_zone(self.zone)
        try:
            # Whether a date ever matches depends on neither the zone nor the starting point.
            next(CronSim(self._fields, EPOCH))
        except (CronSimError, ValueError) as error:
            raise InvalidInput(f"cron: {self.expression!r}: {str(error).lower()}") from None
        except StopIteration:
            raise InvalidInput(f"cron: {self.expression!r} never fires") from None

    @property
    def _fields(self) -> str:
        text = " ".join(self.expression.split())
        return _ALIASES.get(text.lower(), text)

    def next_after(self, instant: datetime) -> datetime:
        """The first slot after this instant, in UTC."""
        for slot in cron_slots(self, parse_instant(instant, "instant")):
            return slot
        raise InvalidInput(f"cron: {self.expression!r} never fires after {instant}")

    def describe(self) -> str:
        words = CronSim(self._fields, EPOCH).explain()
        return f"{words} ({self.zone})" if self.zone else words


@dataclass(frozen=True, init=False)
class Once:
    """One slot, at an instant."""

    at: datetime

    def __init__(self, at: datetime | str) -> None:
        object.__setattr__(self, "at", parse_instant(at, "at"))

    def describe(self) -> str:
        return f"Once, at {self.at:%Y-%m-%d %H:%M:%S} UTC"


Cadence: TypeAlias = Every | Cron | Once


def cron_slots(cron: Cron, after: datetime) -> Iterator[datetime]:
    for local in CronSim(cron._fields, after.astimezone(_find_zone(cron.zone))):
        # Started inside a repeated hour, cronsim can answer with the past.
        if (slot := local.astimezone(UTC)) > after:
            yield slot
            after = slot


def check_cadence(value: object, field: str) -> Cadence:
    if not isinstance(value, Every | Cron | Once):
        raise InvalidInput(f"{field}: expected Every(…), Cron(…) or Once(…), got {value!r}")
    return value


def parse_cadence(value: str | float) -> Every | Cron:
    """A duration or a cron expression, as a person types either."""
    if isinstance(value, str) and (set(value) & set("*@") or len(value.split()) >= 5):
        try:
            parse_duration(value)
        except InvalidInput:
            return Cron(value)
    return Every(parse_positive(value, "cadence"))


def forget_local_zone() -> None:
    """Look the user's zone up afresh next time: a laptop may have woken somewhere else."""
    _local_zone.clear()


_local_zone: list[tzinfo] = []


def _find_zone(name: str | None) -> tzinfo:
    if name is not None:
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError, TypeError):
            unknown = no_such("time zone", str(name), available_timezones())
            raise InvalidInput(f"zone: {unknown}") from None
    for zone in _local_zone:
        return zone
    import tzlocal

    try:
        found: tzinfo = tzlocal.reload_localzone()
    except (KeyError, ValueError, OSError):  # TZ names no IANA zone: its offset will have to do.
        found = datetime.now().astimezone().tzinfo or UTC
    _local_zone[:] = [found]
    return found


def _whole_ms(duration: timedelta) -> timedelta:
    return duration // MILLISECOND * MILLISECOND
