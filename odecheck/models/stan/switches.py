"""Whether a right-hand side could hold a pulse that an adaptive solver steps over."""

from typing import NamedTuple

from odecheck.models.stan.calls import Call
from odecheck.models.stan.structure import functions
from odecheck.models.stan.tokens import Tokens, text_at

_JUMPS = {"<", ">", "step", "int_step", "floor", "ceil", "round", "trunc", "fmod", "to_int"}
_KINKS = {"fmin", "fmax", "min", "max", "fdim", "abs"}


class Switches(NamedTuple):
    possible: bool  # it uses time, or it jumps, perhaps on a state that is a clock
    likely: bool  # it uses time, and has jumps or kinks


def find_switches(tokens: Tokens, calls: list[Call]) -> Switches:
    defined = functions(tokens)
    possible = likely = False
    for name in {call.before[0] for call in calls}:
        for args, code in defined.get(name, []):
            words = {token.text for token in code}
            uses_time = text_at(args[0], len(args[0]) - 1) in words
            seen: set[str] = set()
            while helpers := words & defined.keys() - seen:
                seen |= helpers
                words |= {token.text for helper in helpers for _, body in defined[helper] for token in body}
            possible |= uses_time or bool(words & _JUMPS)
            likely |= uses_time and bool(words & (_JUMPS | _KINKS))
    return Switches(possible, likely)
