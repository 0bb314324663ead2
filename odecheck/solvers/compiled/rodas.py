"""Rodas5P (Steinebach, 2023), a Rosenbrock method for stiff systems, in lanes."""

from functools import lru_cache, partial

from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.elimination import Elimination, eliminate
from odecheck.solvers.compiled.emit import register_lanes
from odecheck.solvers.compiled.lanes import Control, Kernel, Lanes, is_infused
from odecheck.solvers.trace.derivatives import Jacobian, Pattern, jacobian
from odecheck.solvers.trace.graph import Code, Program

MOST_OPERATIONS = 15_000  # past this, compiling takes longer than CVODE does to solve
_GAMMA = 0.21193756319429014
_LAST = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)
# Each row weighs the earlier stages: in the state of a stage, and on its right-hand side.
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
)
_C = [
    [float(x) for x in row.split()]
    for row in """; -14.155112264123755; -17.97296035885952 -2.859693295451294;
    147.12150275711716 -1.41221402718213 71.68940251302358;
    165.43517024871676 -0.4592823456491126 42.90938336958603 -5.961986721573306;
    24.854864614690072 -3.0009227002832186 47.4931110020768 5.5814197821558125 -0.6610691825249471;
    30.91273214028599 -3.1208243349937974 77.79954646070892 34.28646028294783 -19.097331116725623
      -28.087943162872662;
    37.80277123390563 -3.2571969029072276 112.26918849496327 66.9347231244047 -40.06618937091002
      -54.66780262877968 -9.48861652309627""".split(";")  # noqa: SIM905
]
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_OF_TIME = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)


class _Kernel(Kernel):
    evaluations = len(_NODES)

    def __init__(
        self, code: Code, derived: Code, pattern: Pattern, sizes: tuple[int, int], infused: bool
    ) -> None:
        self._code, self._derived, self._pattern = code, derived, pattern
        self._plan, self._small = eliminate(pattern, sizes[0]), sizes[0] <= 4
        self._timed = len(derived.outputs) > len(pattern)
        super().__init__(register_lanes() * (2 if sizes[0] <= 12 else 1), *sizes, infused)

    def define(self) -> None:
        self.function("rhs", self._code, "%consts", 100 if self._small else 0)
        self.function("jacobian", self._derived, "%more", 150 if self._small else 0)
        self._plan.define(self.e, self._small)

    def reserve(self) -> None:
        e = self.e
        self._stages = [e.reserve(self.states) for _ in _NODES]
        self._derivatives, self._factors = e.reserve(len(self._derived.outputs)), e.reserve(self._plan.size)
        self._sum = e.reserve()

    def _move(self, stage: int, i: str) -> str:
        """The last stages each add to the state of the one before."""
        e = self.e
        start, change = self.trial, e.load(e.at(self._stages[stage - 1], i))
        if stage < len(_A):
            start, change = self.y, self.combine(_A[stage], self._stages, i)
        e.store(value := e.op("add", e.load(e.at(start, i)), change), e.at(self.trial, i))
        return value

    def _complete(self, stage: int, h: str, inverse: str, i: str) -> None:
        e = self.e
        value = e.load(cell := e.at(self._stages[stage], i))
        if self.infused:
            value = e.op("add", value, e.load(e.at(self.rate, i)))
        if self._timed and _OF_TIME[stage]:
            in_time = e.load(e.at(e.at(self._derivatives, len(self._pattern)), i))
            value = e.op("add", value, e.op("mul", e.op("mul", h, e.number(_OF_TIME[stage])), in_time))
        if stage:
            value = e.op("add", value, e.op("mul", inverse, self.combine(_C[stage], self._stages, i)))
        e.store(value, cell)

    def attempt(self, t: str, h: str) -> tuple[str, str]:
        e, unroll = self.e, 4
        op, number = e.op, e.number
        inverse = op("div", number(1), h)
        self.call("jacobian", self.time(t, h, 0), self.y, self._derivatives)
        diagonal = op("mul", inverse, number(1 / _GAMMA))
        e.line(f"call void @factor({e.real} {diagonal}, ptr {self._derivatives}, ptr {self._factors})")
        for stage, own in enumerate(self._stages):
            if stage:
                e.each(self.states, partial(self._move, stage), unroll)
            self.call("rhs", self.time(t, h, _NODES[stage]), self.trial if stage else self.y, own)
            e.each(self.states, partial(self._complete, stage, h, inverse), unroll)
            e.line(f"call void @solve(ptr {self._factors}, ptr {own})")
        e.store(number(0), self._sum)

        def add(i: str) -> None:
            part = self.weight(e.load(e.at(self._stages[-1], i)), self._move(len(_NODES), i), i)
            e.store(op("add", e.load(self._sum), op("mul", part, part)), self._sum)

        e.each(self.states, add, unroll)
        error = op("sqrt", op("mul", e.load(self._sum), number(1 / self.states)))
        eighth = op("sqrt", op("sqrt", op("sqrt", error)))
        # The power 3/16 is near enough to 1/5, and needs only roots.
        return error, op("div", number(0.9), op("mul", eighth, op("sqrt", eighth)))


kernel = lru_cache(maxsize=256)(_Kernel)


@lru_cache(maxsize=256)
def _derived(program: Program, n_states: int) -> Jacobian | None:
    found = jacobian(program, n_states) if n_states <= 400 else None
    if found is None or len(found.program.code.nodes) > MOST_OPERATIONS:
        return None
    plan: Elimination = eliminate(found.pattern, n_states)
    return found if plan.operations + len(found.program.code.nodes) <= MOST_OPERATIONS else None


def suits(program: Program, n_states: int) -> bool:
    """Whether the system has a Jacobian, and is small or sparse enough."""
    return _derived(program, n_states) is not None


def rodas(batch: Batch, program: Program, control: Control) -> Lanes:
    found = _derived(program, len(batch.y0))
    assert found is not None
    sizes = len(batch.y0), len(batch.args)
    compiled = kernel(program.code, found.program.code, found.pattern, sizes, is_infused(batch))
    return Lanes(batch, compiled, (program.consts, found.program.consts), control)
