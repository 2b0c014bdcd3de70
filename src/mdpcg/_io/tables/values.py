"""SQL that reads a column of a `Source` as times or numbers, going by how its values are spelt."""

from __future__ import annotations

import itertools
import re
import warnings
from dataclasses import dataclass

import duckdb

from mdpcg._base.options import option
from mdpcg._io.tables.large import Source
from mdpcg._io.tables.small import GROUPED, number

DAY = 86_400_000_000  # times are microseconds since 1970, on the local clock

_ISO = re.compile(r"\d{4}([-/])\d\d?\1\d\d?([ T]\d\d?:\d\d(:\d\d(\.\d+)?)?)?")
_CLOCK = re.compile(r"\d\d?([:.]\d\d){1,2}(\.\d+)? ?([ap]m)?", re.IGNORECASE)
_OFFSET = r"(:\d\d(\.\d+)?) ?(Z|UTC|[+-]\d\d(:?\d\d)?)$"
_DATE = re.compile(r"(\d+|[^\W\d]+)(\.? |[./-])(\d+|[^\W\d]+)(,? |\. |[./-])(\d+)")
_CLOCKS: tuple[str, ...] = (
    "%H:%M:%S",
    "%I:%M:%S %p",
    "%H:%M",
    "%I:%M %p",
    "%H:%M:%S.%f",
    "%I:%M:%S.%f %p",
)
_CLOCKS += ("%I:%M:%S%p", "%I:%M%p", "%H.%M.%S", "%H.%M")


@dataclass(frozen=True)
class Spelling:
    """What the user has said of it."""

    date_format: str | None = None
    day_first: bool | None = None
    decimal: str | None = None


def literal(text: str) -> str:
    return "'" + text.replace("\0", "").replace("'", "''") + "'"


def sample(source: Source, column: int) -> list[str]:
    sql = f"SELECT v FROM (SELECT trim(c{column}::VARCHAR) v FROM source) WHERE v <> '' LIMIT 1000"
    return [text for (text,) in source.query(sql).fetchall()]


def numbers(source: Source, column: int, decimal: str | None = None) -> str:
    """With no `decimal` mark, either may be it and none groups thousands."""
    name = f"c{column}"
    if source.types[column] != "VARCHAR":
        return f"TRY_CAST({name} AS DOUBLE)"
    junk = "[\\s\u00a0\u202f\u2019'" + {None: "]", ".": ",]", ",": ".]"}[decimal]
    cleaned = f"regexp_replace({name}, {literal(junk)}, '', 'g')"
    mended = f"TRY_CAST(replace(replace({cleaned}, ',', '.'), '\u2212', '-') AS DOUBLE)"
    if decimal == ",":
        return mended
    return f"coalesce(TRY_CAST({name} AS DOUBLE), {mended})"


def seconds(source: Source, column: int, spelling: Spelling) -> str:
    """Among whole seconds, 1,234 and 1.234 are thousands."""
    texts = sample(source, column) if source.types[column] == "VARCHAR" else []
    marked = [text for text in texts if not text.isdigit() and number(text) is not None]
    if (
        spelling.decimal
        or len(marked) == len(texts)
        or not all(re.fullmatch(GROUPED, t) for t in marked)
    ):
        return numbers(source, column, spelling.decimal)
    return numbers(source, column, "," if any("." in text for text in marked) else ".")


def counts(source: Source, column: int, spelling: Spelling) -> str:
    if source.types[column] == "VARCHAR" and spelling.decimal is None:
        sql = f"SELECT c{column} FROM source WHERE regexp_full_match(trim(c{column}), ?) LIMIT 1"
        if found := source.query(sql, GROUPED).fetchone():
            raise ValueError(
                f"{source.path} has the count {found[0]!r}, which could be thousands or a "
                "fraction. "
                f"Say which mark is the decimal one with {option('decimal=')}."
            )
    return numbers(source, column, spelling.decimal)


def times(
    source: Source, columns: list[int], spelling: Spelling, usual: bool
) -> tuple[list[str], bool]:
    """SQL for each column, and whether the first has dates. `usual` layouts put months first."""
    if spelling.date_format:
        _require_format(source, spelling.date_format)
    day_first, found = spelling.day_first, []
    dated = source.types[columns[0]] != "TIME"
    for column in columns:
        name, kind = f"c{column}", source.types[column]
        texts = [] if kind.startswith("TIME") else sample(source, column)
        if "TIME ZONE" in kind and column == columns[0]:
            message = f"{source.path} stores its times in UTC, and they are read on that clock."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        if kind.startswith("TIME"):
            found.append(f"epoch_us({name})")
        elif spelling.date_format:
            found.append(
                f"epoch_us(try_strptime(trim({name}::VARCHAR), {literal(spelling.date_format)}))"
            )
        elif _mostly([_CLOCK.fullmatch(text) is not None for text in texts]):
            found.append(f"(epoch_us({_parsed(name, _CLOCKS)}) % {DAY} + {DAY}) % {DAY}")
            dated = dated and column != columns[0]
        elif _mostly([number(text) is not None for text in texts]):
            found.append(_from_numbers(numbers(source, column)))
        else:
            shapes = {shape for text in texts if (shape := _shape(text))}
            if day_first is None and any("{" in shape for shape in shapes):
                day_first = _order(source, columns, usual)
            found.append(_from_text(name, texts, shapes, bool(day_first)))
    return found, dated


def _require_format(source: Source, date_format: str) -> None:
    try:
        source.db.execute("SELECT try_strptime('', ?)", [date_format])
    except duckdb.Error:
        raise ValueError(
            f"{option('date_format=')} is {date_format!r}, but must be like '%d.%m.%Y %H:%M'."
        ) from None


def _mostly(marks: list[bool]) -> bool:
    return 2 * sum(marks) > len(marks)


def _from_numbers(value: str) -> str:
    """By their size: a spreadsheet's days since 1900, or seconds or a finer unit since 1970."""
    units = " ".join(
        f"WHEN {value} BETWEEN {3e8 * per} AND {5e9 * per} THEN ({value} * {1e6 / per})::BIGINT"
        for per in (1, 1e3, 1e6, 1e9)
    )
    serial = f"round(({value} - 25569) * 86400)::BIGINT * 1000000"
    return f"CASE {units} WHEN {value} BETWEEN 29000 AND 80000 THEN {serial} END"


def _shape(text: str) -> str | None:
    """The format of a value's date, with {0} and {1} where day and month could be either way."""
    match = _DATE.match(text)
    if not match:
        return None
    a, between, b, before_last, c = match.groups()
    year = "%Y" if len(c) == 4 else "%y"
    if len(a) == 4 and a.isdigit():
        parts = ("%Y", "%m" if b.isdigit() else "%b", "%d")
    elif a.isdigit() and b.isdigit():
        parts = ("{0}", "{1}", year)
    else:
        month = "%b" if len(b if a.isdigit() else a) <= 3 else "%B"
        parts = ("%d", month, year) if a.isdigit() else (month, "%d", year)
    joint = re.match(r"T|,? ", text[match.end() :])
    return f"{parts[0]}{between}{parts[1]}{before_last}{parts[2]}{joint[0] if joint else ' '}"


def _order(source: Source, columns: list[int], usual: bool) -> bool:
    """Whether days come first. The first rows mostly tell, and else all are read."""
    values = " UNION ALL ".join(f"SELECT c{column}::VARCHAR v FROM source" for column in columns)
    a, b = (
        rf"TRY_CAST(regexp_extract(v, '^\s*(\d\d?)[./ -]+(\d\d?)[./ -]', {i}) AS INT)"
        for i in (1, 2)
    )
    for limit in ("LIMIT 5000", ""):
        sql = f"SELECT max({a}), max({b}), min(v) FILTER ({a} <> {b}) FROM ({values} {limit})"
        first, second, example = source.query(sql).fetchall()[0]
        if max(first or 0, second or 0) > 12:
            break
    if example is None or ((first > 12) != (second > 12)):
        return bool(example and first > 12)
    if usual and "/" in example and first <= 12:
        return False
    raise ValueError(
        f"{source.path} has dates such as {example!r}, in which the day could come first or "
        "second. "
        f"Say which with {option('day_first=True')} or {option('day_first=False')}."
    )


def _parsed(name: str, formats: tuple[str, ...] | list[str]) -> str:
    return f"try_strptime(trim({name}::VARCHAR), [{', '.join(map(literal, formats))}])"


def _from_text(name: str, texts: list[str], shapes: set[str], day_first: bool) -> str:
    """An offset from UTC is ignored, since it leaves the local clock as written."""
    order = ("%d", "%m") if day_first else ("%m", "%d")
    longer = {shape.replace("%b", "%B") for shape in shapes} | {
        s.replace("%B", "%b") for s in shapes
    }
    # %Y would take 19 for the year 19, so %y goes first.
    dates = sorted(
        (shape.format(*order) for shape in shapes | longer), key=lambda d: ("%Y" in d, d)
    )
    formats = [date + clock for date, clock in itertools.product(dates, _CLOCKS)]
    formats += [date.rstrip("T, ") for date in dates]
    bare = f"regexp_replace(trim({name}::VARCHAR), {literal(_OFFSET)}, '\\1')"
    by_format = _parsed(name, formats) if formats else "NULL"
    by_cast = (
        f"CASE WHEN regexp_matches({name}::VARCHAR, '^\\s*\\d{{4}}') THEN TRY_CAST({bare} AS "
        "TIMESTAMP) END"
    )
    if all(_ISO.fullmatch(text) for text in texts):
        # The length rules out an offset, which a cast would apply.
        longest = max(map(len, texts), default=0)
        quick = (
            f"CASE WHEN strlen({name}::VARCHAR) <= {longest} THEN TRY_CAST({name} AS TIMESTAMP) END"
        )
        return f"epoch_us(coalesce({quick}, {by_cast}))"
    return f"epoch_us(coalesce({by_format}, {by_cast}))"
