"""Normalizing cron expressions, and translating phrases such as "weekdays at 9:30" into them."""

import re

_DAYS = ["sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"]
_MONTHS = "january february march april may june july august september october november december"
_NAMES = [_DAYS, ["", *_MONTHS.split()]]
# For each field, its first and last value.
_BOUNDS = [(0, 59), (0, 23), (1, 31), (1, 12), (0, 6)]
_ORDINALS = [
    "",
    "first",
    "second",
    "third",
    "fourth",
    "fifth",
    "sixth",
    "seventh",
    "eighth",
    "ninth",
]
_TIME = r"(\d\d?)(?:[:.](\d\d))?(?: ?(am|pm))?"
_PERIODS = {"month": "0 0 1 * *", "year": "0 0 1 1 *", "quarter": "0 0 1 */3 *"}
_PERIODS |= {f"{span}ly": fields for span, fields in _PERIODS.items()} | {"annually": "0 0 1 1 *"}


def normalize_fields(expression: str) -> str:
    """Rewrite what cronsim does not accept: full names, `?`, and ranges that wrap around."""
    fields = expression.replace("?", "*").split()
    if len(fields) != len(_BOUNDS):
        return expression
    for index, (first, last) in enumerate(_BOUNDS):
        parts = []
        for part in _abbreviate_names(fields[index]).split(","):
            low, high, *_ = (_number_of(end, index) for end in [*part.split("-"), ""])
            if low is not None and high is not None and last >= low > high >= first:
                part = f"{low}-{last},{first}-{high}"
            parts.append(part)
        fields[index] = ",".join(parts)
    return " ".join(fields)


def find_overlong_step(fields: str) -> tuple[str, str]:
    """Detect a step that is larger than its field's range, such as `*/90` for minutes.

    Cron never reaches such a step. Return the expression as cron really treats it, and the interval
    that was probably intended, or "" if there is none.
    """
    parts, intended = fields.split(), ""
    for index, (size, unit) in enumerate([(1, "m"), (1, "h"), (1, "d"), (30, "d"), (1, "d")]):
        first, last = _BOUNDS[index]
        step = re.fullmatch(rf"(?:\*|{first}|{first}-{last})/(\d+)", parts[index])
        if step and int(step[1]) > last - first:
            exact = int(step[1]) == last - first + 1 and index != 2
            parts[index], intended = (
                str(first),
                intended if exact else f"{size * int(step[1])}{unit}",
            )
    return " ".join(parts), intended


def cron_from_words(words: str) -> str | None:
    """Translate words such as "weekdays at 9:30". Return None unless every word is understood."""
    text = " ".join(words.lower().rstrip(".").replace(",", " , ").split())
    text = re.sub(r"\bnoon\b", "12:00", re.sub(r"\bmidnight\b", "0:00", text))
    text = re.sub(
        r"(?<!at )(?<![:.])\b(?=\d\d?([:.]\d\d)? ?[ap]m\b)", "at " * ("at " not in text), text
    )
    text = re.sub(r"^monthly on (the \w+)", r"\1 day of month", text.removeprefix("weekly on "))
    if span := _PERIODS.get(re.sub("^(every|each) ", "", text)):
        return span
    if text == "at the start of every hour":
        return "0 * * * *"
    if step := re.fullmatch(r"every (\w+) minute of every hour", text):
        return (count := _ordinal(step[1])) and f"*/{count} * * * *"
    if at := re.fullmatch(r"at minute (\d\d?) (?:of|past) every (?:(\w+) )?hour", text):
        count = _ordinal(at[2] or "first")
        return count and f"{at[1]} {'*' if count == '1' else f'*/{count}'} * * *"
    times = re.search(rf"\bat ({_TIME}(?: (?:,|and|, and) {_TIME})*)\b", text)
    found = re.findall(_TIME, times[1]) if times else [("0", "", "")]
    minutes = {int(minute or 0) for _, minute, _ in found}
    hours = [int(h) % 12 + 12 * (half == "pm") if half else int(h) for h, _, half in found]
    days = _day_fields(
        f"{text[: times.start()]} {text[times.end() :]}" if times else text, bool(times)
    )
    if days is None or len(minutes) > 1:
        return None
    return f"{minutes.pop()} {','.join(map(str, hours))} {days}"


def _day_fields(text: str, has_time: bool) -> str | None:
    """Return the last three cron fields for a phrase such as "weekdays", or None."""
    words = [w for w in text.split() if w not in ("every", "each", "on", "the", "and", ",")]
    text = " ".join(words)
    if text in ("", "day", "daily"):
        return "* * *" if has_time else None
    if text.rstrip("s") in ("weekday", "weekend"):
        return "* * 1-5" if "day" in text else "* * 6,0"
    if day := re.fullmatch(r"(\w+) day of month", text):
        count = "L" if day[1] == "last" else _ordinal(day[1])
        return count and f"{count} * *"
    if len(words) == 2 and words[0] in _NAMES[1] and words[1].isdigit():
        return f"{words[1]} {words[0][:3]} *"
    days = re.sub(" (through|to) ", "-", re.sub(r"days\b", "day", text)).replace(" ", ",")
    names = re.split("[,-]", days := _abbreviate_names(days))
    return (
        f"* * {days}" if all(_number_of(n, 4) is not None and n.isalpha() for n in names) else None
    )


def _ordinal(word: str) -> str | None:
    if word in _ORDINALS[1:]:
        return str(_ORDINALS.index(word))
    return found[1] if (found := re.fullmatch(r"(\d\d?)(?:st|nd|rd|th)", word)) else None


def _abbreviate_names(field: str) -> str:
    def short(name: re.Match[str]) -> str:
        return name[0][:3] if any(name[0].lower() in names for names in _NAMES) else name[0]

    return re.sub("[A-Za-z]{4,}", short, field)


def _number_of(word: str, index: int) -> int | None:
    if word.isascii() and word.isdigit():
        return int(word)
    names = [name[:3] for name in {4: _NAMES[0], 3: _NAMES[1]}.get(index, ())]
    return names.index(word.lower()) if word and word.lower() in names else None
