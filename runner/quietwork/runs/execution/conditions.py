"""`runner.conditions`: named flags, such as "online", that a task's `needs` can wait for."""

from collections.abc import Callable, Iterable

from quietwork.checks import check_name
from quietwork.errors import InvalidInput


class Conditions:
    """Any thread may call these, whether or not the runner is open. Conditions are not stored."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._values: dict[str, bool] = {}

    def set(self, name: str, holds: bool) -> None:
        check_name(name, "name")
        if not isinstance(holds, bool):
            raise InvalidInput(f'the condition "{name}": expected True or False, got {holds!r}')
        if self._values.get(name) != holds:
            self._values[name] = holds
            self._changed()

    def get(self, name: str) -> bool:
        """A condition that was never set is false."""
        return self._values.get(name, False)


def unmet(conditions: Conditions, needs: Iterable[str]) -> list[str]:
    return [name for name in needs if not conditions.get(name)]


def all_conditions(conditions: Conditions) -> dict[str, bool]:
    return dict(conditions._values)
