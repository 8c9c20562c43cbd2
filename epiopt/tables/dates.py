"""Dates in their common spellings, and the model time between them."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache

from epiopt.tables.cells import plain

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_SOLAR_MONTHS = "فروردین اردیبهشت خرداد تیر مرداد شهریور مهر آبان آذر دی بهمن اسفند"
_MONTH_NUMBERS = {
    name[:length]: number
    for names, lengths in ((_MONTHS, (3, 4, None)), (_SOLAR_MONTHS, (None,)))
    for number, name in enumerate(names.split(), 1)
    for length in lengths
}
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_UNIT_NAMES = {
    **{"s": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "w": "week"},
    **{"wk": "week", "mo": "month", "y": "year", "yr": "year"},
    **{"ساعت": "hour", "روز": "day", "هفته": "week", "ماه": "month", "سال": "year"},
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d:?\d\d)?$"
)
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_WEEK = re.compile(r"(\d{4})-?w(\d\d?)(?:-?([1-7]))?")


@lru_cache(4096)  # a file of many countries repeats each date
def date_readings(cell: str) -> Mapping[str, datetime]:
    """The cell's date under each order of day, month and year that makes it one."""
    if len(cell) > 60:
        return {}
    text, clock = _split_clock(_WEEKDAY.sub("", plain(cell).lower().removeprefix("'")))
    found = {}
    for order in ORDERS:
        try:
            found[order] = _date(text, order) + clock
        except (ValueError, OverflowError):
            continue
    return found


def _split_clock(text: str) -> tuple[str, timedelta]:
    """Take the time of day off. Its zone is dropped: a report belongs to its local day."""
    match = _CLOCK.search(text)
    if not match:
        return text, timedelta()
    hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
    clock = timedelta(hours=hour, minutes=int(match[2]), seconds=float(match[3] or 0))
    return text[: match.start()], clock


def _date(text: str, order: str) -> datetime:
    if match := _THREE_NUMBERS.fullmatch(text):
        if len(match[1]) > 2:
            order = "ymd"
        elif order == "ymd" and len(match[4]) > 2:
            raise ValueError(text)
        part = dict(zip(order, match.group(1, 3, 4), strict=True))
        return _calendar(part["y"], int(part["m"]), int(part["d"]))
    if match := re.fullmatch(r"((?:1[3-9]|20)\d\d)(\d\d)(\d\d)", text):
        return _calendar(match[1], int(match[2]), int(match[3]))
    if match := re.fullmatch(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", text):
        return _calendar(match[1], int(match[2]), int(match[3]))
    if match := re.fullmatch(r"(\d{4})[-/m](\d\d?)", text):
        return _calendar(match[1], int(match[2]), 1)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _calendar(match[2], int(match[1]), 1)
    if match := _WEEK.fullmatch(text):
        return datetime.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 7))
    return _date_in_words(text)


def _date_in_words(text: str) -> datetime:
    """22 Jan 2020, January 22nd, 2020, 22-Jan-20, 2020 Jan 22 or Jan 2020."""
    words = re.findall(r"\d+|[^\d\s,./-]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [word for word in words if word.isdecimal()]
    (name,) = (word for word in words if not word.isdecimal())
    if name not in _MONTH_NUMBERS:
        raise ValueError(text)
    if numbers and len(numbers[0]) == 4:
        numbers = [*(numbers[1:] or ["1"]), numbers[0]]
    day, year = numbers
    return _calendar(year, _MONTH_NUMBERS[name], int(day))


def _calendar(year: str, month: int, day: int) -> datetime:
    number = int(year)
    if len(year) == 2:
        return datetime(number + (2000 if number < 69 else 1900), month, day)
    if 1300 <= number < 1500:
        return _from_solar_hijri(number, month, day)
    if not 1500 <= number < 2500:
        raise ValueError(year)
    return datetime(number, month, day)


def _from_solar_hijri(year: int, month: int, day: int) -> datetime:
    """Iran's calendar, by its 33-year cycle of leap years, which is exact from 1178 to 1501."""

    def days_before(year: int) -> int:
        return 365 * year + (8 * year + 21) // 33

    lengths = [31] * 6 + [30] * 5 + [days_before(year + 1) - days_before(year) - 336]
    if not (1 <= month <= 12 and 1 <= day <= lengths[month - 1]):
        raise ValueError(day)
    since_1399 = days_before(year) - days_before(1399) + sum(lengths[: month - 1]) + day - 1
    return datetime(2020, 3, 20) + timedelta(days=since_1399)


def from_serial(number: float) -> datetime:
    """The date that a spreadsheet stores as this number."""
    return datetime(1899, 12, 30) + timedelta(days=number)


def calendar_unit(time_unit: str | None) -> str | None:
    """The calendar's name for a model's time unit, if it has one."""
    word = plain(time_unit or "").lower()
    for name in (word, word.removesuffix("s")):
        name = _UNIT_NAMES.get(name, name)
        if name in _DAYS or name in _MONTHS_IN:
            return name
    return None


def elapsed(dates: Sequence[datetime], origin: datetime, unit: str) -> list[float]:
    """Time since the origin. Monthly dates count whole months, however long each one is."""
    days = [(date - origin) / timedelta(days=1) for date in dates]
    if unit in _DAYS:
        return [day / _DAYS[unit] for day in days]
    every = [origin, *dates]
    same_day = len({(date.day, date.time()) for date in every}) == 1
    if same_day or all((date + timedelta(days=1)).day == 1 for date in every):
        months = [12 * (date.year - origin.year) + date.month - origin.month for date in dates]
        return [month / _MONTHS_IN[unit] for month in months]
    return [day / (365.25 / 12 * _MONTHS_IN[unit]) for day in days]


def show_date(date: datetime) -> str:
    return date.isoformat(" ").removesuffix(" 00:00:00")
