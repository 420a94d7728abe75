"""Periods for tables without a column for them, from partitions, dates or names in their paths."""

import re
from collections.abc import Sequence

from qboost_jax.errors import InputError
from qboost_jax.logs import dates, headings, schema
from qboost_jax.logs.ids import canonical
from qboost_jax.logs.notes import Notes, few
from qboost_jax.logs.schema import Options, as_written, key_of
from qboost_jax.logs.sources import Source

_NUMBERED = r"(?i)^(period|day)[-_ ]?(?=[0-9]+$)"
_ENDINGS = (
    r"(?i)(\.([ctp]sv|txt|jsonl?|ndjson|parquet|pq|orc|feather|snappy|zip|gz|bz2|xz|zstd?))+(?=/|$)"
)


def _day_in_folders(table: Source) -> str | None:
    folders = {key_of(key): value for key, value in table.folders.items()}
    parts = [folders.get(key, "") for key in ("year", "month", "day")]
    if all(map(str.isdigit, parts)):
        return "{}-{:0>2}-{:0>2}".format(*parts)
    keys = headings.day_among(table.folders)
    named = [table.folders[key] for key in keys if key_of(key) not in headings.ABOVE_A_DAY]
    if len(set(named)) != 1:
        return None
    # `day=1` may come again in the next month.
    above = [folders[key] for key in headings.ABOVE_A_DAY if key in folders]
    return "-".join([*([] if dates.written_date(named[0]) else above), canonical(named[0])])


def _own_parts(tables: Sequence[Source]) -> list[str]:
    """What tells each path from the others."""
    paths = [re.sub(_ENDINGS, "", "/".join(table.parts)).split("/") for table in tables]
    shared = set(paths[0]).intersection(*paths)
    return ["/".join(part for part in path if part not in shared) or path[-1] for path in paths]


def _guess(tables: Sequence[Source], options: Options) -> tuple[list[str], str]:
    """Each table's period, and what it was taken from."""
    stems = [table.parts[-1].split(".")[0] for table in tables]
    named = [re.sub(_NUMBERED, "", stem) for stem in stems]
    numbered, distinct = all(re.match(_NUMBERED, s) for s in stems), len(set(stems)) == len(stems)
    if len(tables) == 1 or (numbered and distinct):
        return named, "file names"
    days = [_day_in_folders(table) or "" for table in tables]
    if all(days):
        return days, "folder names"
    written = [dates.written_date("/".join(table.parts)) or "" for table in tables]
    if all(written) and len(set(written)) > 1:
        one_each = len(set(written)) == len(tables) and all(map(dates.written_date, stems))
        return (named, "file names") if one_each else (written, "the dates in the paths")
    keys = {key for table in tables for key in table.folders}
    varying = sorted(key for key in keys if len({table.folders.get(key) for table in tables}) > 1)
    columns = {
        key_of(name) for name in (*schema.IDS, *"+".join(options.mapping.values()).split("+"))
    }
    if unknown := [key for key in varying if key_of(key) not in columns]:
        raise InputError(
            f"{tables[0].name} has no {schema.PERIOD} or {schema.TIME} column, and its folders "
            f"differ in {', '.join(unknown)}. If that is the period, give "
            f"--columns={schema.PERIOD}={unknown[0]}; if all is one period, "
            f"--columns={schema.PERIOD}=1"
        )
    if varying and not numbered:
        return ["1"] * len(tables), "folder names, none of which is a day"
    return (named, "file names") if distinct or numbered else (_own_parts(tables), "the paths")


def period_names(tables: Sequence[Source], options: Options, notes: Notes) -> dict[str, str]:
    """By each table's name. The guess is always noted."""
    names, basis = _guess(tables, options)
    distinct, lacking = list(dict.fromkeys(names)), f"no {schema.PERIOD} or {schema.TIME} column"
    if len(tables) == 1:
        notes.add(f"{tables[0].name} has {lacking}, so it is read as one period, {names[0]}")
    else:
        notes.add(
            f"there is {lacking}, so periods are taken from {basis}: {len(tables):,} tables give "
            f"{few(distinct)}. --columns={schema.PERIOD}=1 would make them one period"
        )
    return {table.name: as_written(name) for table, name in zip(tables, names, strict=True)}
