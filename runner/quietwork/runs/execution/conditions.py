"""`runner.conditions`: named flags, such as "online", that a task's `needs` can wait for."""

from collections.abc import Callable, Iterable
from datetime import datetime

from quietwork.checks import check_name
from quietwork.clock import Clock
from quietwork.errors import InvalidInput


class Conditions:
    """Any thread may call these, whether or not the runner is open. Conditions are not stored."""

    def __init__(self, changed: Callable[[], None], clock: Clock) -> None:
        self._changed, self._clock = changed, clock
        self._values: dict[str, bool] = {}
        self._expiries: dict[str, datetime] = {}

    def set(self, name: str, holds: bool) -> None:
        check_name(name, "name")
        if not isinstance(holds, bool):
            raise InvalidInput(f'the condition "{name}": expected True or False, got {holds!r}')
        set_until(self, name, holds, self._expiries.get(name))

    def get(self, name: str) -> bool:
        """A condition that was never set is false, as is one whose last answer is outdated."""
        expiry = self._expiries.get(name)
        return self._values.get(name, False) and (expiry is None or self._clock.now() < expiry)


def set_until(conditions: Conditions, name: str, holds: bool, expiry: datetime | None) -> None:
    is_news = name not in conditions._values or conditions.get(name) != holds
    conditions._values[name] = holds
    if expiry is not None:
        conditions._expiries[name] = expiry
    if is_news:
        conditions._changed()


def unmet(conditions: Conditions, needs: Iterable[str]) -> list[str]:
    return [name for name in needs if not conditions.get(name)]


def all_conditions(conditions: Conditions) -> dict[str, bool]:
    return {name: conditions.get(name) for name in list(conditions._values)}
