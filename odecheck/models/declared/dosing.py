"""Doses from a table with NONMEM's columns."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.fits.data import read_data
from odecheck.models.declared.model import Dose

_NUMERIC = ("TIME", "AMT", "CMT", "RATE", "DUR", "EVID", "II", "ADDL", "SS")


def _columns(table: Any) -> dict[str, Array]:
    if isinstance(table, str | os.PathLike):
        table = read_data(table, {})
    if not hasattr(table, "keys"):
        raise InputError(
            "A dosing table must be a DataFrame, a mapping of columns, or the path of a CSV file."
        )
    names = {str(name).strip().upper(): name for name in table.keys()}  # noqa: SIM118
    if missing := [name for name in ("TIME", "AMT") if name not in names]:
        raise InputError(f"The dosing table has no {' or '.join(missing)} column. It has {listing(names)}.")
    columns = {}
    for name in set(_NUMERIC) & names.keys():
        try:
            cells = [
                np.nan if cell in (".", "", None) else cell for cell in np.ravel(table[names[name]]).tolist()
            ]
            columns[name] = np.array(cells, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"Column {name} of the dosing table must hold numbers, or . where it is empty."
            ) from None
    if "ID" in names:
        columns["ID"] = np.ravel(table[names["ID"]])
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("The columns of the dosing table differ in length.")
    return columns


def _problem(row: dict[str, float], has_evid: bool) -> str:
    checks = {
        f"EVID {row['EVID']:g} is not supported: write resets as odecheck.Reset": row["EVID"]
        not in (0, 1, 2),
        "steady-state doses (SS) are not supported: give the earlier doses with II and ADDL": row["SS"] != 0,
        "a modelled RATE (-1 or -2) is not supported: write odecheck.Dose with `duration` a function of p": (
            row["RATE"] < 0
        ),
        "it has an AMT, but its EVID says that it is no dose": has_evid
        and row["EVID"] != 1
        and row["AMT"] != 0,
        "AMT, DUR and II cannot be negative": min(row["AMT"], row["DUR"], row["II"]) < 0,
        "it has both RATE and DUR: give one": row["RATE"] > 0 and row["DUR"] > 0,
        "ADDL needs a positive II": row["ADDL"] > 0 and row["II"] == 0,
        f"ADDL must be a whole number from 0 to {limits.EVENTS}": not (
            0 <= row["ADDL"] <= limits.EVENTS and row["ADDL"].is_integer()
        ),
    }
    return next((problem for problem, found in checks.items() if found), "")


def doses_from_table(
    table: Any, *, compartments: Mapping[int, int | str] | None = None
) -> dict[Any, list[Dose]]:
    """The doses of each subject in a dosing table.

    Parameters
    ----------
    table
        A DataFrame, a mapping of columns or a CSV file, with TIME and AMT, and any of ID, CMT, RATE,
        DUR, EVID, II and ADDL, in upper or lower case. Other columns and observation rows are ignored.
    compartments
        The state that each CMT number means. By default CMT 1 is the first state.

    Returns
    -------
    dict
        For each ID, in order of appearance, a list for `ODE.events`. With no ID column the key is 1.

    Raises
    ------
    InputError
        For what is not supported: steady state, modelled rates, and EVID 3 and 4.
    """
    columns = _columns(table)
    subjects = columns["ID"].tolist() if "ID" in columns else [1] * len(columns["TIME"])
    doses: dict[Any, list[Dose]] = {subject: [] for subject in subjects}
    for i, subject in enumerate(subjects):
        raw = {name: float(columns[name][i]) if name in columns else np.nan for name in _NUMERIC}
        row = {name: 0.0 if np.isnan(value) else value for name, value in raw.items()}
        problem = _problem(row, not np.isnan(raw["EVID"]))
        is_dose = row["EVID"] == 1 or row["AMT"] > 0
        compartment = raw["CMT"] if "CMT" in columns else 1.0
        if is_dose and not problem:
            if not np.isfinite([raw["TIME"], raw["AMT"]]).all():
                problem = "a dose needs a TIME and an AMT"
            elif not (compartment >= 1 and compartment.is_integer()):
                problem = "CMT must be a whole number from 1"
            elif compartments is not None and compartment not in compartments:
                problem = f"CMT {compartment:g} is not in `compartments`"
        if problem:
            raise InputError(f"Row {i + 1} of the dosing table: {problem}.")
        if is_dose:
            state = int(compartment) - 1 if compartments is None else compartments[int(compartment)]
            duration = row["AMT"] / row["RATE"] if row["RATE"] else row["DUR"]
            times = row["TIME"] + row["II"] * np.arange(int(row["ADDL"]) + 1)
            amount = row["AMT"]
            doses[subject] += [Dose(t, state=state, amount=amount, duration=duration) for t in times.tolist()]
    return {subject: sorted(own, key=lambda dose: dose.time) for subject, own in doses.items()}
