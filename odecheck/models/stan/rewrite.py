"""Write a program's numerical calls again at another accuracy."""

from dataclasses import dataclass, replace

from odecheck import limits
from odecheck.errors import InputError
from odecheck.models.stan import marks
from odecheck.models.stan.calls import FORMS, Call, parse, starts
from odecheck.models.stan.escort import Escort
from odecheck.models.stan.held import Layers
from odecheck.models.stan.structure import functions, with_functions
from odecheck.models.stan.syntax import Unreadable
from odecheck.models.stan.tokens import Tokens, closing, inline, split, text_at, written

EXPLICIT_STEPS = 2000  # between outputs; a draw that needs more is stiff
NESTED_CALLS = 5  # some arguments are written more than once, so the text grows with each level
FINEST = 1e-11
# Between outputs. stanli tries far-off points as it builds a model, and would spend a limit of 1e8 on them.
MOST_STEPS = 200_000


@dataclass(frozen=True)
class Setting:
    """An accuracy for a program's calls.

    A call keeps its own ratio of absolute to relative tolerance unless `scale` is smaller. With no
    `tolerance` it keeps its own tolerances, and an escort is there but does nothing.
    """

    tolerance: float | None = None
    scale: float = 1e300
    explicit: bool = False  # solve ODEs by Runge-Kutta, which is the fastest
    steps: int = 0  # spread at least about this many over each call's span, so that none is long
    slack: float = 1.0  # loosens roots, integrals and watched ODEs, which rounding can keep from a tolerance
    watch: int = 0  # how much of a function is watched for switches: a level of `marks`
    resolution: float = FINEST  # to which they are located, as a share of the span
    layers: bool = False  # solve along a switch that holds a state
    most: int | None = None  # steps between outputs; or the call's own limit, raised to `least`
    least: int = MOST_STEPS
    only: frozenset[int] | None = None  # the numbers of the calls that are changed
    idle: bool = False  # the escort does nothing

    @property
    def escorted(self) -> bool:
        return bool(self.watch or self.steps)


def _most(setting: Setting) -> int | None:
    if setting.explicit and not setting.watch:
        return EXPLICIT_STEPS + 10 * setting.steps
    most = limits.STEPS if setting.watch else setting.most
    return most and most + 30 * setting.steps


def _controls(call: Call, setting: Setting) -> list[str]:
    form, own = call.form, [f"({control})" for control in call.controls]
    controls, stepped = list(own), form.kind not in ("root", "integral")
    if setting.tolerance is not None:
        asked = float(setting.tolerance) * (1.0 if stepped else setting.slack)
        controls[0] = repr(asked)
        if form.method == "newton":  # it stops on a small step or a small residual, both absolute
            controls[:2] = [repr(asked * min(float(setting.scale), 1.0))] * 2
        elif len(own) > 1 and form.method != "powell":  # whose second control only checks the result
            asked *= setting.slack if stepped and setting.watch else 1.0
            controls[1] = f"{asked!r} * fmin(1.0 * {own[1]} / {own[0]}, {float(setting.scale)!r})"
    if len(own) > 1:
        least = min(setting.least, {"integral": 15, "root": 10_000}.get(form.kind, MOST_STEPS))
        real = "f" if form.kind == "old_ode" or call.name.text.startswith("algebra") else ""
        controls[-1] = f"{real}min({real}max({own[-1]}, {least}), {MOST_STEPS + 30 * setting.steps})"
        if most := stepped and _most(replace(setting, explicit=setting.explicit and call.is_ode)):
            controls[-1] = str(most)
    return controls


def method_of(call: Call, setting: Setting) -> Call:
    """The call in the form that the setting solves it by."""
    kind, method = call.form.kind, "bdf" if setting.layers else call.form.method
    if kind == "old_ode":
        return call._replace(form=FORMS[f"integrate_ode_{'rk45' if setting.explicit else method}"])
    if kind == "adjoint" and (setting.explicit or setting.escorted or setting.layers):
        rtol, atol, *_, most = call.controls
        return method_of(
            Call(call.name, FORMS["ode_bdf"], call.before, [rtol, f"min({atol})", most], call.passed), setting
        )
    return (
        call._replace(form=FORMS[f"ode_{'ckrk' if setting.explicit else method}"]) if kind == "ode" else call
    )


class _Rewriter:
    def __init__(self, tokens: Tokens, setting: Setting) -> None:
        self._setting, self._defined = setting, functions(tokens)
        self._numbers = {id(tokens[i]): n for n, i in enumerate(starts(tokens, set(self._defined)))}
        self._marks = marks.Reader(tokens, setting.watch)
        self._tolerance = setting.tolerance or 0.0
        self._absolute = self._tolerance * min(setting.scale, 1.0) * setting.slack
        self._layers = Layers(tokens, self._tolerance, self._absolute)
        self._sources: list[str] = []

    def helpers(self) -> list[str]:
        marking = [marks.HELPERS, *self._marks.sources] if any(self._marks.sources) else []
        return [*marking, *self._layers.helpers(), *self._sources]

    def walk(self, part: Tokens, depth: int = 0) -> Tokens:
        result: Tokens = []
        done = 0
        for i in starts(part, set(self._defined)):
            if depth == NESTED_CALLS:
                raise InputError(
                    f"{part[i].place}: numerical calls nest more than {NESTED_CALLS} deep, the limit. "
                    "Put the inner result in a variable."
                )
            number, only = self._numbers[id(part[i])], self._setting.only
            if i >= done and (only is None or number in only):
                end = closing(part, i + 1)
                call = parse(part[i], [inline(self.walk(arg, depth + 1)) for arg in split(part[i + 2 : end])])
                result += part[done:i] + written(self._write(call, number), part[i])
                done = end + 1
        return result + part[done:]

    def _signatures(self, call: Call) -> list[list[Tokens]]:
        """Of the overloads that the call could mean."""
        second = {"old_ode": "array", "integral": "real"}.get(call.form.kind, "vector")
        size = len(call.passed) + 2 + (call.form.kind == "dae")
        found = (args for args, _ in self._defined.get(call.before[0], []) if len(args) == size)
        return [args for args in found if text_at(args[1], text_at(args[1], 0) == "data") == second]

    def _write(self, call: Call, number: int) -> str:
        setting, call = self._setting, method_of(call, self._setting)
        kind, function, controls = call.form.kind, call.before[0], _controls(call, setting)
        if kind == "root":
            return call.text(controls)
        if not (setting.escorted or setting.layers):
            return call.text(controls)
        signatures, marker, blended = self._signatures(call), None, []
        try:
            marker = self._marks.marker(call) if setting.watch else None
            if setting.layers and call.is_ode:
                blended = self._layers.blended(f"odecheck_held{number}", call, signatures)
        except (Unreadable, RecursionError):  # which `find_switches` has reported
            pass
        if blended:
            self._sources += blended
            function = f"odecheck_held{number}"
        idle = setting.idle or setting.tolerance is None
        if not (marker or setting.steps) or (kind == "integral" and idle):
            return call._replace(before=[function, *call.before[1:]]).text(controls)
        name = f"odecheck_escorted{number}"
        escort = Escort(None if idle else self._tolerance, setting.slack, setting.resolution, setting.steps)
        self._sources += [escort.function(name, call, args, function, marker) for args in signatures]
        if kind == "integral":
            most = (setting.most or limits.STEPS) + 30 * setting.steps
            return escort.integral(name, call, [repr(self._tolerance), repr(self._absolute), str(most)])
        return f"{escort.beside(name, call).text(controls)}[:, 4:]"


def _asked(tokens: Tokens, tolerance: float) -> Tokens:
    """Numerics that we write in Stan take their tolerance as `odecheck_asked(own)`."""
    for i in reversed(range(len(tokens))):
        if tokens[i].text == "odecheck_asked" and text_at(tokens, i - 1) != "real":
            tokens = (
                tokens[:i] + written(repr(float(tolerance)), tokens[i]) + tokens[closing(tokens, i + 1) + 1 :]
            )
    return tokens


def capped(tokens: Tokens) -> Tokens:
    """The program as it is, but for step limits so high that no sampler reached them."""
    return rewrite(tokens, Setting(least=0))


def rewrite(tokens: Tokens, setting: Setting) -> Tokens:
    """The program with its calls changed. Their arguments stay in place, so any expression will do."""
    if setting.tolerance is not None:
        tokens = _asked(tokens, setting.tolerance)
    rewriter = _Rewriter(tokens, setting)
    result, helpers = rewriter.walk(tokens), rewriter.helpers()
    return with_functions(result, "\n".join(helpers)) if helpers else result
