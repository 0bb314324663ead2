"""CVODE from scikit-sundae's shared libraries, calling the compiled right-hand side.

Loading those libraries is not public API, so they are tried on a known problem before use.
"""

import ctypes
import importlib.util
from ctypes import byref, c_double, c_int, c_int64, c_long, c_void_p
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.scalar import scalar_rhs
from odecheck.solvers.one_by_one import Control, OneByOne, Stopped
from odecheck.solvers.system import System
from odecheck.solvers.timeline import integrate

_P = c_void_p
# library: {function: (result, *arguments)}
_API: dict[str, dict[str, tuple[Any, ...]]] = {
    "core": {
        "SUNContext_Create": (c_int, c_int, _P),
        "SUNContext_ClearErrHandlers": (c_int, _P),
        "SUNContext_Free": (c_int, _P),
        "N_VGetArrayPointer": (_P, _P),
        "N_VDestroy": (None, _P),
        "SUNMatDestroy": (None, _P),
        "SUNLinSolFree": (c_int, _P),
    },
    "nvecserial": {"N_VMake_Serial": (_P, c_int64, _P, _P)},
    "sunmatrixdense": {"SUNDenseMatrix": (_P, c_int64, c_int64, _P)},
    "sunlinsoldense": {"SUNLinSol_Dense": (_P, _P, _P, _P)},
    "cvode": {
        "CVodeCreate": (_P, c_int, _P),
        "CVodeInit": (c_int, _P, _P, c_double, _P),
        "CVodeReInit": (c_int, _P, c_double, _P),
        "CVodeSVtolerances": (c_int, _P, c_double, _P),
        "CVodeSetLinearSolver": (c_int, _P, _P, _P),
        "CVodeSetUserData": (c_int, _P, _P),
        "CVodeSetMaxNumSteps": (c_int, _P, c_long),
        "CVodeSetMaxStep": (c_int, _P, c_double),
        "CVodeSetMaxHnilWarns": (c_int, _P, c_int),
        "CVodeSetMaxErrTestFails": (c_int, _P, c_int),
        "CVodeSetJacEvalFrequency": (c_int, _P, c_long),
        "CVodeSetStopTime": (c_int, _P, c_double),
        "CVodeGetNumRhsEvals": (c_int, _P, _P),
        "CVode": (c_int, _P, c_double, _P, _P, c_int),
        "CVodeFree": (None, _P),
    },
}
_TOO_MUCH_WORK, _STEPS_PER_CALL = -1, 5000
_CALLBACK = ctypes.CFUNCTYPE(c_int, c_double, _P, _P, _P)


@cache
def _library() -> Any:
    spec = importlib.util.find_spec("sksundae")
    if spec is None or spec.origin is None:
        raise OSError("scikit-sundae is not installed")
    package = Path(spec.origin).parent
    folders = (package.parent / "scikit_sundae.libs", package / ".dylibs")
    functions = SimpleNamespace()
    for name, signatures in _API.items():
        found = [path for folder in folders for path in folder.glob(f"*sundials_{name}[-.]*")]
        if not found:
            raise OSError(f"scikit-sundae has no sundials_{name} library")
        library = ctypes.CDLL(str(found[0]))
        for symbol, (result, *arguments) in signatures.items():
            function = getattr(library, symbol)
            function.restype, function.argtypes = result, arguments
            setattr(functions, symbol, function)
    return functions


@cache
def unavailable() -> str:
    """Why CVODE cannot be used, or '' if it can."""
    try:
        _library()
    except (OSError, AttributeError) as error:
        return str(error)
    decay = System(lambda t, y: -y, lambda args: (), 1, 0)
    batch = Batch(np.zeros(1), np.ones((1, 1)), np.empty((0, 1)), np.ones((1, 1)))
    y = integrate(batch, lambda b: Cvode(b, decay, "cvode:bdf", Control(1e-8, 1e-10)), "", None).y
    return "" if abs(y.item() - np.exp(-1)) < 1e-6 else "it gave a wrong answer to a test problem"


class Cvode(OneByOne):
    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        lib, n, control = _library(), len(y), self.control
        program = self.system.program
        consts = np.empty(0) if program is None else program.consts
        self._state, atol = np.ones(n), np.full(n, control.atol, dtype=float)
        self._data = np.concatenate([np.zeros(3 + n + self.system.n_args), consts])
        self._data[:1].view(np.uintp)[0] = ctypes.cast(lib.N_VGetArrayPointer, _P).value or 0
        self._error: BaseException | None = None
        compiled = None if program is None else scalar_rhs(program.code, n, self.system.n_args)
        callback = _CALLBACK(self._call_python) if compiled is None else compiled.callback

        context = _P()
        lib.SUNContext_Create(0, byref(context))
        lib.SUNContext_ClearErrHandlers(context)
        self._vector = lib.N_VMake_Serial(n, self._state.ctypes.data, context)
        tolerances = lib.N_VMake_Serial(n, atol.ctypes.data, context)
        matrix = lib.SUNDenseMatrix(n, n, context)
        linear = lib.SUNLinSol_Dense(self._vector, matrix, context)
        self._memory = memory = _P(lib.CVodeCreate(2 if self.method == "cvode:bdf" else 1, context))
        try:
            lib.CVodeInit(memory, callback, 0.0, self._vector)
            lib.CVodeSVtolerances(memory, control.rtol, tolerances)
            lib.CVodeSetLinearSolver(memory, linear, matrix)
            lib.CVodeSetUserData(memory, self._data.ctypes.data)
            lib.CVodeSetMaxNumSteps(memory, min(control.max_steps, _STEPS_PER_CALL))
            lib.CVodeSetMaxHnilWarns(memory, -1)
            if control.reference:
                lib.CVodeSetMaxErrTestFails(memory, 30)  # a jump takes many cuts to get past
                # A small compiled Jacobian costs less than the steps that a stale one loses.
                lib.CVodeSetJacEvalFrequency(memory, min(max(10, 2 * n), 51))
            if control.max_step < np.inf:
                lib.CVodeSetMaxStep(memory, control.max_step)
            return super().advance(t, y, stops, rate)
        finally:
            lib.CVodeFree(byref(memory))
            lib.SUNLinSolFree(linear)
            lib.SUNMatDestroy(matrix)
            lib.N_VDestroy(self._vector)
            lib.N_VDestroy(tolerances)
            lib.SUNContext_Free(byref(context))

    def _call_python(self, t: float, y: int, out: int, _: int) -> int:
        n, data = len(self._state), self._data
        state, slope = (
            np.asarray((c_double * n).from_address(_library().N_VGetArrayPointer(v))) for v in (y, out)
        )
        try:
            slope[:] = self._function(min(max(t, data[1]), data[2]), state) + data[3 : 3 + n]
        except BaseException as error:  # it cannot pass through C, so it is raised again afterwards
            self._error = error
            return -1
        return 0 if np.isfinite(slope).all() else 1

    def _carry_on(self, flag: int, time: float, reached: c_double) -> bool:
        """Go on to `time` while the clock moves: CVODE itself would spend every step on the spot."""
        for _ in range(self.control.max_steps // _STEPS_PER_CALL):
            before = reached.value
            if flag != _TOO_MUCH_WORK:
                break
            flag = _library().CVode(self._memory, time, self._vector, byref(reached), 1)
            if reached.value - before < 1e-13 * abs(before):
                break
        return flag >= 0

    def solve(self, draw: int, t0: float, y0: Array, times: Array, rate: Array | None) -> Array:
        lib, memory, n = _library(), self._memory, len(y0)
        args = self.batch.args[:, draw]
        if self.system.program is None:
            self._function = self.system.bind(args)
        self._state[:] = y0
        self._data[1:3] = self.window
        self._data[3 : 3 + n] = 0.0 if rate is None else rate
        self._data[3 + n : 3 + n + len(args)] = args
        lib.CVodeReInit(memory, t0, self._vector)
        lib.CVodeSetStopTime(memory, times[-1])
        states, reached, calls = np.empty((len(times), n)), c_double(t0), c_long()
        for k, time in enumerate(times.tolist()):
            flag = lib.CVode(memory, time, self._vector, byref(reached), 1)
            if flag < 0 and not self._carry_on(flag, time, reached):
                raise self._error or Stopped(reached.value, states[:k])
            states[k] = self._state
        lib.CVodeGetNumRhsEvals(memory, byref(calls))
        self.work[draw] += calls.value
        return states
