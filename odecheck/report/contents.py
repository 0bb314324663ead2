"""What a report says, and in what order."""

from collections.abc import Mapping

from odecheck.report import entries, tables
from odecheck.report.document import (
    Block,
    Bullets,
    Document,
    Image,
    Listing,
    Paragraph,
    Section,
    Table,
    sentence,
)
from odecheck.report.entries import Record
from odecheck.report.methods import methods, references

TITLE = "Solver reliability"
MAX_ROWS = 500
MAX_NOTEBOOK_ROWS = 8

_FIGURES = {
    "posterior": ("Before and after", "The fit as it was sampled, and without solver error."),
    "ladder": ("Convergence", "Each figure should level off as the reference gets more accurate."),
    "tail": (
        "The tail of the ratios",
        "The largest importance ratios and their generalised Pareto fit. The faster they climb, the "
        "more a few draws dominate.",
    ),
    "ratios": (
        "Log ratios by parameter",
        "A trend shows which way numerical error pushed a parameter: above zero, the fit has too few draws.",
    ),
    "trajectories": (
        "Solutions and their error",
        "The worst curves, at the draw with the most error. The error is the largest over draws.",
    ),
    "likelihood_slice": (
        "A slice of the log-likelihood",
        "One parameter varies and the others are held. Jumps in the difference make a ragged surface, "
        "which slows gradient-based samplers.",
    ),
}
_ADVICE = {
    "reliable": "Use the fit as it is.",
    "corrected": "Report the corrected summaries, not the fit's own.",
    "repaired": "Report the repaired summaries, not the fit's own.",
}


def full(record: Record, images: Mapping[str, bytes]) -> Document:
    """The whole report, with those figures that are in `images`."""

    def image(name: str) -> Image | None:
        return Image(name, *_FIGURES[name], images[name]) if name in images else None

    error = tables.rungs(
        record,
        "Error at each rung. Log ratios are from their median; “change” is theirs since the rung before.",
        ["mae", "max_log_ratio", "change", "failed", "seconds"],
    )
    weights = tables.rungs(
        record, "The weights at each rung.", ["k_hat", "ess", "relative_efficiency", "shift_bound"]
    )
    return _document(
        record,
        _section("", *_next_step(record), tables.overview(record), tables.claims(record)),
        _section("Warnings", _warnings(record)),
        _section("Methods", Paragraph(methods(record)), *map(Paragraph, references(record))),
        _section("Posterior", _withheld(record), tables.summaries(record, MAX_ROWS), image("posterior")),
        _section("Convergence", _unsettled(record), error, weights, image("ladder"), tables.failures(record)),
        _section("Importance ratios", image("tail"), image("ratios")),
        _section(
            "Numerical error",
            tables.errors(record),
            image("trajectories"),
            image("likelihood_slice"),
            tables.breakpoints(record),
        ),
        _section("Other solver settings", tables.advice(record)),
        _section("Checks", None if record.get("claims") else tables.checks(record)),
        _section("Provenance", tables.provenance(record), tables.inputs(record)),
    )


def brief(record: Record) -> Document:
    """What fits in a notebook cell."""
    fields = ["mae", "max_log_ratio", "k_hat", "ess", "relative_efficiency", "shift_bound", "failed"]
    ladder, moved = tables.rungs(record, "", fields), tables.summaries(record, MAX_NOTEBOOK_ROWS)
    main = _section("", *_next_step(record), ladder, moved)
    return _document(record, main, _section("Warnings", _warnings(record)))


def _document(record: Record, *sections: Section) -> Document:
    reason = sentence(record.get("reason") or "")
    return Document(TITLE, record["verdict"], reason, [section for section in sections if section.blocks])


def _section(title: str, *blocks: Block | None) -> Section:
    return Section(title, [b for b in blocks if b is not None and not (isinstance(b, Table) and not b.rows)])


def _next_step(record: Record) -> list[Block | None]:
    advised = record.get("recommendation") or {}
    message, paste = advised.get("message") or _ADVICE.get(record["verdict"]), advised.get("paste")
    repair = entries.repair_note(record)
    return [
        Paragraph(sentence(message)) if message else None,
        Listing(paste) if paste else None,
        Paragraph(sentence(repair)) if repair else None,
    ]


def _warnings(record: Record) -> Bullets | None:
    return Bullets([sentence(warning) for warning in record["warnings"]]) if record.get("warnings") else None


def _withheld(record: Record) -> Paragraph | None:
    if record["verdict"] == "reliable" and entries.summary(record):
        return Paragraph("The correction is negligible, and is shown only for comparison.")
    why = {"resample": "the weights cannot be trusted", "inconclusive": "the audit could not confirm them"}
    if record["verdict"] in why:
        return Paragraph(f"Corrected summaries are withheld, as {why[record['verdict']]}.")
    return None


def _unsettled(record: Record) -> Paragraph | None:
    if not record.get("ladder"):
        return Paragraph("The audit stopped before the ladder of more accurate solves.")
    return None if record.get("converged") else Paragraph("The ladder did not converge.")
