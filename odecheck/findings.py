"""What a check, or a model itself, has to say about a fit."""

from typing import Literal, NamedTuple, get_args

Verdict = Literal["reliable", "corrected", "repaired", "resample", "inconclusive"]
PASSING = ("reliable", "corrected", "repaired")

# What a pass claims, each resting on those before it.
Claim = Literal["baseline", "model", "reference", "coverage", "chains"]
CLAIMS: tuple[Claim, ...] = get_args(Claim)


class Check(NamedTuple):
    """Evidence for or against a claim. `detail` is a clause that a reader is shown."""

    claim: Claim
    name: str
    passed: bool
    detail: str


class Note(NamedTuple):
    text: str


class Fault(NamedTuple):
    """Why a claim cannot be made."""

    claim: Claim
    cause: str  # a stable name, for the record
    reason: str
    remedy: str = ""
    verdict: Verdict = "inconclusive"


Finding = Check | Note | Fault
