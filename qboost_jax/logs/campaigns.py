"""A table of campaigns, which gives a log its budgets, CPAs or categories."""

import collections
import datetime as dt
import functools

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import dates, headings, schema, sources
from qboost_jax.logs.columns import Wanted, WantedOfCampaigns
from qboost_jax.logs.labels import Codes, looks
from qboost_jax.logs.notes import Notes, few
from qboost_jax.logs.rows import Origin, Rows, cells_of, check_same_columns
from qboost_jax.logs.schema import Options
from qboost_jax.logs.terms import Changes, Terms, by_period

_BY_DAY = f"; for a table by day, name its day column with --columns={schema.PERIOD}=YOURS"


class Campaigns:
    """Read whole. It may hold campaigns and days that the log does not."""

    def __init__(self, options: Options, notes: Notes) -> None:
        self.options, self.codes = options, Codes()
        try:
            self.tables = sources.tables(options.campaigns, notes, what="table")
        except InputError as error:
            raise InputError(f"campaigns: {error}") from error
        if isinstance(first := self.tables[0], sources.Frame):
            self.tables = [first._replace(name="the campaign table"), *self.tables[1:]]
        self.name = self.tables[0].name if len(self.tables) == 1 else "the campaign table"
        self._periods: dict[int, Terms] = collections.defaultdict(Terms)
        self._of_log = np.empty(0, np.intp)  # Our code for each of the log's, or -1.
        columns = None
        for cells in cells_of(self.tables, WantedOfCampaigns(options), notes):
            columns = columns or list(cells.formulas)
            check_same_columns(cells, columns, schema.COLUMNS)
            who = self.codes.advertisers.of_column(cells, schema.ADVERTISER)
            days, advice = np.zeros(len(cells), np.int32), _BY_DAY
            if schema.PERIOD in cells:
                days, advice = self.codes.periods.of_column(cells, schema.PERIOD), ""
            self.codes.check_size(cells.source)
            terms, changes = self.codes.terms(cells), Changes(options.changed_terms, notes, advice)
            for code, rows in by_period(days):
                self._periods[code].agree(Origin.of(cells), who, terms, rows, changes)
        self.given = tuple(name for name in schema.TERMS if name in cells)
        self._spare = tuple(cells.header.headings)
        by_day = f", by its column {cells.formulas[schema.PERIOD].text}" if self.is_by_day else ""
        notes.add(
            f"{self.name} gives {', '.join(self.given)}{by_day or ', the same in every period'}"
        )
        unread = [heading for heading in self._spare if heading not in cells.header.read]
        for name in (name for name in (schema.BUDGET, schema.CPA) if name not in self.given):
            own = [heading for heading in unread if schema.key_of(heading) == schema.key_of(name)]
            if theirs := next(iter(own), headings.guess(name, unread)):
                notes.add(f"its {theirs} is not read; to use it, put {name}={theirs} in --columns")

    @property
    def is_by_day(self) -> bool:
        return bool(len(self.codes.periods))

    @property
    def wanted_of_log(self) -> Wanted:
        optional = (schema.PERIOD,) if self.is_by_day else ()
        return Wanted(self.options, self.given, optional, self._spare)

    def _dates(self, names: list[str], source: str) -> list[dt.date]:
        """Empty unless all are dates."""
        found = list(dates.readings(dates.date_in, names, self.options.date_order).values())
        if any(other != found[0] for other in found):
            raise InputError(f"{source}: {few(names)} {dates.TWO_WAYS}")
        return found[0] if found else []

    @functools.cached_property
    def _by_date(self) -> dict[dt.date, int]:
        days = self._dates(self.codes.periods.names, self.name)
        if len(set(days)) < len(days):
            twice = next(day for day in days if days.count(day) > 1)
            raise InputError(f"{self.name} has several periods on {twice}")
        return {day: code for code, day in enumerate(days)}

    def _terms_in(self, period: str, source: str) -> Terms:
        """The period is matched by its name, or else by its date however that is written."""
        code = self.codes.periods.codes.get(period) if self.is_by_day else 0
        if code is None and (day := self._dates([period], source)):
            code = self._by_date.get(day[0])
        if code is None:
            raise InputError(
                f"{source} has the period {period}, which is missing from {self.name}; that has "
                f"{few(self.codes.periods.ordered())}"
            )
        return self._periods[code]

    def fill(
        self, terms: Terms, period: str, log: Codes, rows: Rows, own: slice | np.ndarray
    ) -> None:
        """Gives `terms` those of the advertisers in `rows[own]`, who must all be here."""
        who = rows.advertiser[own]
        new = np.unique(who[np.isnan(terms.of(self.given[0], len(log.advertisers))[who])])
        if not len(new):
            return
        ours = self.codes.advertisers.codes
        unmet = [ours.get(name, -1) for name in log.advertisers.names[len(self._of_log) :]]
        self._of_log = np.append(self._of_log, np.array(unmet, np.intp))
        table, codes = self._terms_in(period, rows.origin.source), self._of_log[new]
        for column in self.given:
            values = np.where(codes < 0, np.nan, table.of(column, len(ours))[codes])
            if np.isnan(values).any():
                index = np.arange(len(rows.advertiser))[own][np.isin(who, new[np.isnan(values)])][0]
                name = log.advertisers.names[rows.advertiser[index]]
                raise self._missing(rows.origin.where(index, schema.ADVERTISER), name, period)
            if column == schema.CATEGORY:
                names = (self.codes.categories.names[code] for code in values.astype(int))
                values = log.categories.encode(names, self.name)
            terms.of(column, len(log.advertisers))[new] = values

    def _missing(self, where: str, name: str, period: str) -> InputError:
        problem = f"{where}: campaign {name!r} is missing from {self.name}"
        problem += f" in the period {period}" * self.is_by_day
        near = [x for x in self.codes.advertisers.names if x != name and looks(x) == looks(name)]
        return InputError(problem + (f", which has {near[0]!r}" if near else ""))
