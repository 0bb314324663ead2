"""The events that a dosing table's rows stand for, by NONMEM's rules."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from odecheck import limits
from odecheck.errors import InputError
from odecheck.models.declared.dosing_table import Row, read_rows
from odecheck.models.declared.model import AnyEvent, Dose, Reset, Restart, SteadyState
from odecheck.solvers.steady import REACH

Timed = tuple[float, AnyEvent]  # with the time that the table gives it
REPLACE = 5  # nlmixr2's EVID


def _of(formula: Callable[..., Any], *values: Any) -> Any:
    """A number, or a function of `p` if any of `values` is one."""
    if not any(map(callable, values)):
        return float(formula(*values))
    return lambda p: formula(*(value(p) if callable(value) else value for value in values))


def _problem(row: Row, gives: bool) -> str:
    evid, amount, rate, duration, interval, more, steady = map(
        row.value, ("EVID", "AMT", "RATE", "DUR", "II", "ADDL", "SS")
    )
    constant = steady and not amount and rate
    checks = {
        f"EVID {evid:g} is not supported: it must be from 0 to 5": evid not in range(6),
        "it has an AMT, but its EVID says that it is no dose": row.cells.get("EVID") in (0, 2, 3) and amount,
        "a dose needs a TIME and an AMT": gives
        and (row.cells["TIME"] is None or (row.cells["AMT"] is None and not constant)),
        "AMT, DUR and II cannot be negative": min(amount, duration, interval) < 0,
        "RATE must be positive, or -1 for a modelled rate, or -2 for a modelled duration": rate < 0
        and rate not in (-1, -2),
        "it has both RATE and DUR: give one": rate and duration and not np.isclose(rate * duration, amount),
        "ADDL needs a positive II": more and not interval,
        f"ADDL must be a whole number from 0 to {limits.EVENTS}": not (
            0 <= more <= limits.EVENTS and more.is_integer()
        ),
        "SS must be 0, 1, 2 or 3": steady not in range(4),
        "SS needs a positive II; or AMT 0 and a RATE, for a constant infusion": gives
        and steady
        and (rate == -2 if constant else not interval),
        "switching a compartment off is not supported: write an odecheck.Reset": evid == 2
        and str(row.cells.get("CMT")).startswith("-"),
        "a reset needs a TIME": evid == 3 and row.cells["TIME"] is None,
    }
    return next((problem for problem, found in checks.items() if found), "")


def _refusal(row: Row, problem: str) -> InputError:
    return InputError(f"Row {row.number} of the dosing table: {problem}.")


def _resets(row: Row) -> bool:
    return row.value("EVID") in (3, 4) or (_gives(row) and row.value("SS") in (1, 3))


def _gives(row: Row) -> bool:
    constant = row.cells.get("EVID") is None and row.value("SS") and row.value("RATE")
    return bool(row.value("EVID") in (1, 4, REPLACE) or row.value("AMT") > 0 or constant)


def _occasions(subject: Any, rows: list[Row]) -> list[tuple[Any, list[Row]]]:
    """The clock may start again at a reset. What follows is then an ODE of its own."""
    parts: list[list[Row]] = [[]]
    for row in rows:
        earlier = (before.value("TIME") for before in parts[-1])
        if row.value("EVID") in (3, 4) and row.value("TIME") < max(earlier, default=-np.inf):
            parts.append([])
        parts[-1].append(row)
    return [((subject, i + 1) if len(parts) > 1 else subject, part) for i, part in enumerate(parts)]


def _within(start: Any, amount: Any, duration: Any, low: float, high: float, state: Any) -> Dose:
    """The part of a dose that is given from `low` until `high`."""

    def length(start: Any, duration: Any) -> Any:
        return np.maximum(np.minimum(start + duration, high) - np.maximum(start, low), 0.0)

    def part(start: Any, amount: Any, duration: Any) -> Any:
        share = length(start, duration) / np.where(duration > 0, duration, 1.0)
        return amount * np.where(duration > 0, share, 1.0 * (start >= low) * (start <= high))

    return Dose(
        _of(partial(np.maximum, low), start),
        state=state,
        amount=_of(part, start, amount, duration),
        duration=_of(length, start, duration),
    )


class _Reader:
    def __init__(self, compartments: Mapping[Any, int | str] | None, options: dict[str, Any]) -> None:
        self._compartments, self._options = compartments, options

    def _place(self, row: Row) -> tuple[Any, int | str]:
        """The table's name for the compartment, and the state."""
        column = "ADM" if "CMT" not in row.cells and "ADM" in row.cells else "CMT"
        name = row.cells.get(column, 1)
        if not isinstance(name, str) and not (isinstance(name, int) and name >= 1):
            raise _refusal(row, f"{column} must be a whole number from 1, or a name")
        if self._compartments is None and (column == "CMT" or name == 1):
            return name, name if isinstance(name, str) else name - 1
        if name not in (self._compartments or {}):
            raise _refusal(row, f"{column} {name} is not in `compartments`")
        return name, (self._compartments or {})[name]

    def _option(self, name: str, row: Row, default: float | None = None) -> Any:
        given, (compartment, state) = self._options[name], self._place(row)
        if isinstance(given, Mapping):
            given = given.get(compartment, given.get(state) if isinstance(state, str) else None)
        if given is None and default is None:
            raise _refusal(
                row,
                f"RATE {row.value('RATE'):g} is a modelled {name}: give "
                f"`{name}={{{compartment!r}: lambda p: ...}}`",
            )
        required = (
            [p for p in inspect.signature(given).parameters.values() if p.default is p.empty]
            if callable(given)
            else []
        )
        return (lambda p: given(p, row.subject)) if len(required) > 1 else default if given is None else given

    def events(self, row: Row, until: float) -> list[Timed]:
        """`until` is the subject's next reset, which ends whatever is pending."""
        time, interval, steady, rate = map(row.value, ("TIME", "II", "SS", "RATE"))
        events: list[Timed] = [(time, Restart(time))] * (row.value("EVID") in (3, 4))
        if not _gives(row):
            return events
        state = self._place(row)[1]
        if row.value("EVID") == REPLACE:
            return [(time, Reset(time, state=state, value=row.value("AMT")))]
        speed = self._option("rate", row) if rate == -1 else rate
        if steady and rate and not row.value("AMT"):  # any interval serves to find where it levels off
            return [
                *events,
                (time, SteadyState(time, state, _of(lambda r: 24 * r, speed), 24.0, 24.0, 0.0, steady == 2)),
            ]
        lag, amount = (
            self._option("lag", row, 0.0),
            _of(np.multiply, row.value("AMT"), self._option("bioavailability", row, 1.0)),
        )
        duration = (
            self._option("duration", row)
            if rate == -2
            else _of(np.divide, amount, speed)
            if rate
            else row.value("DUR")
        )
        reach = np.inf if callable(lag) or callable(duration) else lag + duration
        if steady:
            if REACH * interval < reach < np.inf:
                raise _refusal(
                    row, f"at steady state a dose must be given within {REACH} intervals, lag included"
                )
            events.append((time, SteadyState(time, state, amount, duration, interval, lag, steady == 2)))
        # At steady state earlier doses may still be on their way.
        earlier = [k for k in range(1, REACH + 1) if steady and (reach > k * interval or lag == k * interval)]
        for k in (*(-k for k in earlier), *range(int(row.value("ADDL")) + 1)):
            if (due := time + k * interval) > until or (k > 0 and due == until):
                break
            start = _of(np.add, due, lag)
            whole = k >= 0 and due + reach <= until
            dose = (
                Dose(start, state=state, amount=amount, duration=duration)
                if whole
                else _within(start, amount, duration, time, until, state)
            )
            events.append((max(due, time), dose))
        return events


def doses_from_table(
    table: Any,
    *,
    compartments: Mapping[Any, int | str] | None = None,
    subject: str | Sequence[str] | None = None,
    lag: Any = None,
    bioavailability: Any = None,
    rate: Any = None,
    duration: Any = None,
) -> dict[Any, list[Any]]:
    """The doses and resets of each subject in a dosing table, by NONMEM's rules.

    Parameters
    ----------
    table
        A DataFrame, a mapping of columns or a text file, with TIME and AMT, and any of ID, CMT, RATE,
        DUR, EVID, II, ADDL and SS. Other columns, observations and comment rows are ignored.
    compartments
        The state that each CMT means. By default CMT 1 is the first state.
    subject
        The column, or columns, that tell subjects apart, where that is not clear.
    lag, bioavailability, rate, duration
        NONMEM's ALAG, F, R (for RATE -1) and D (for RATE -2). Each is a number, a function of ``p`` or of
        ``(p, subject)``, or a mapping from CMT to one of those.

    Returns
    -------
    dict
        For each subject, in order, a list for `ODE.events`. With no subject column the key is 1.
        Where TIME starts again at a reset, the keys are (subject, 1), (subject, 2) and so on.

    Raises
    ------
    InputError
        For a row that cannot be read, or if it is unclear which rows belong to one subject.
    """
    reader = _Reader(
        compartments, {"lag": lag, "bioavailability": bioavailability, "rate": rate, "duration": duration}
    )
    subjects: dict[Any, list[Row]] = {}
    for row in read_rows(table, subject):
        if problem := _problem(row, _gives(row)):
            raise _refusal(row, problem)
        subjects.setdefault(row.subject, []).append(row)
    found = {}
    for name, rows in (pair for own in subjects.items() for pair in _occasions(*own)):
        acting = sorted(
            (row for row in rows if _gives(row) or _resets(row)), key=lambda row: row.value("TIME")
        )
        events: list[Timed] = []
        for i, row in enumerate(acting):
            until = next((later.value("TIME") for later in acting[i + 1 :] if _resets(later)), np.inf)
            events += reader.events(row, until)
        found[name] = [event for _, event in sorted(events, key=lambda pair: pair[0])]
    return found
