"""Write LLVM assembly, for scalars or for vectors of draws, and compile it."""

import os
import struct
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import llvmlite.binding as llvm

from odecheck.solvers.compiled import elementary, look_ups
from odecheck.solvers.trace.graph import FUNCTIONS, Code

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "rint": "rint", "trunc": "trunc"}
_AT_ONCE = 3  # turns of a loop over states
_LOCK = threading.Lock()


class Emitter:
    """Each method appends instructions and returns the name of the result.

    Only numbers and names made here reach the text. `flags` are LLVM's fast-math flags.
    """

    def __init__(self, lanes: int = 1, flags: str = "") -> None:
        self.lanes, self.flags = lanes, flags
        self.real = "double" if lanes == 1 else f"<{lanes} x double>"
        self.truth = "i1" if lanes == 1 else f"<{lanes} x i1>"
        self._lines: list[str] = []
        self._declared: set[str] = set()
        self._vectors: set[str] = set()
        self._count = 0

    def text(self) -> str:
        return "\n".join([*sorted(self._declared), *self._lines])

    def line(self, text: str) -> None:
        self._lines.append(text)

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def value(self, instruction: str) -> str:
        name = "%" + self.name()
        self.line(f"{name} = {instruction}")
        return name

    def number(self, value: float) -> str:
        literal = "0x" + struct.pack(">d", value).hex()
        return literal if self.lanes == 1 else f"splat (double {literal})"

    def broadcast(self, scalar: str) -> str:
        if self.lanes == 1:
            return scalar
        first = self.value(f"insertelement {self.real} poison, double {scalar}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.value(f"shufflevector {self.real} {first}, {self.real} poison, {mask}")

    def at(self, base: str, index: str | int, element: str | None = None) -> str:
        return self.value(f"getelementptr {element or self.real}, ptr {base}, i64 {index}")

    def load(self, address: str) -> str:
        return self.value(f"load {self.real}, ptr {address}, align 8")

    def scalar(self, base: str, index: str | int) -> str:
        return self.broadcast(self.value(f"load double, ptr {self.at(base, index, 'double')}"))

    def store(self, value: str, address: str) -> None:
        self.line(f"store {self.real} {value}, ptr {address}, align 8")

    def reserve(self, size: int = 1) -> str:
        return self.value(f"alloca [{max(size, 1)} x {self.real}], align 64")

    def compare(self, test: str, a: str, b: str) -> str:
        return self.value(f"fcmp {test} {self.real} {a}, {b}")

    def both(self, a: str, b: str, op: str = "and") -> str:
        return self.value(f"{op} {self.truth} {a}, {b}")

    def choose(self, condition: str, yes: str, no: str) -> str:
        return self.value(f"select {self.truth} {condition}, {self.real} {yes}, {self.real} {no}")

    def smaller(self, a: str, b: str) -> str:
        """The minimum; `b` if either is NaN."""
        return self.choose(self.compare("olt", a, b), a, b)

    def larger(self, a: str, b: str) -> str:
        return self.choose(self.compare("ogt", a, b), a, b)

    def bits(self, x: str, *steps: tuple[str, int]) -> str:
        """Integer operations on the bits of `x`."""
        whole = f"<{self.lanes} x i64>"
        value = self.value(f"bitcast {self.real} {x} to {whole}")
        for operation, operand in steps:
            value = self.value(f"{operation} {whole} {value}, splat (i64 {operand})")
        return self.value(f"bitcast {whole} {value} to {self.real}")

    def inverse_root(self, x: str, n: int) -> str:
        """x ** (-1 / n) to within 7%, for n of 4 or more, from the bits alone. NaN counts as infinite."""
        one = 1023 << 52
        return self.bits(x, ("lshr", 32), ("mul", 2**32 // n), ("xor", -1), ("add", 1 + one + one // n))

    def prefetch(self, address: str) -> None:
        """For writing."""
        self._declared.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        self.line(f"call void @llvm.prefetch.p0(ptr {address}, i32 1, i32 3, i32 1)")

    def op(self, op: str, *args: str) -> str:
        """One operation of the graph."""
        real, zero = self.real, self.number(0.0)
        a, b = args[0], args[-1]
        if op in _ARITHMETIC:
            return self.value(f"{_ARITHMETIC[op]} {self.flags} {real} {a}, {b}")
        if op == "inverse":
            return self.op("div", self.number(1), a)
        if op == "neg":
            return self.value(f"fneg {real} {a}")
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], a)
        if op in elementary.NAMES and self.lanes > 1:
            return self._vector(op, args)
        if op in FUNCTIONS:
            return self.library(op, args)
        if op in ("min", "max"):
            first = self.compare("olt" if op == "min" else "ogt", a, b)
            return self.choose(self.both(first, self.compare("uno", a, a), "or"), a, b)
        if op == "select":
            return self.choose(self.compare("une", a, zero), args[1], b)
        if op == "mod":  # Python's takes the sign of the divisor
            rest = self.library("fmod", args)
            return self.choose(
                self.compare("olt", self.op("mul", rest, b), zero), self.op("add", rest, b), rest
            )
        if op == "quotient":  # as Python rounds it
            whole = self.op("div", self.op("sub", a, self.op("mod", a, b)), b)
            return self.op("floor", self.op("add", whole, self.number(0.5)))
        if op in ("take", "search"):
            self._declared.update(look_ups.definitions(self.lanes))
            return self.value(f"call {real} @{op}{self.lanes}({a}, {real} {b})")
        if op in _COMPARISONS:
            holds = self.compare(_COMPARISONS[op], a, b)
        elif op == "not":
            holds = self.compare("oeq", a, zero)
        else:
            holds = self.both(self.compare("une", a, zero), self.compare("une", b, zero), op)
        return self.value(f"uitofp {self.truth} {holds} to {real}")

    def intrinsic(self, name: str, *args: str) -> str:
        name = f"llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64"
        self._declared.add(f"declare {self.real} @{name}({', '.join([self.real] * len(args))})")
        return self._call(name, args)

    def _call(self, name: str, args: tuple[str, ...]) -> str:
        return self.value(f"call {self.real} @{name}({', '.join(f'{self.real} {arg}' for arg in args)})")

    def _vector(self, name: str, args: tuple[str, ...]) -> str:
        if name not in self._vectors:
            self._vectors.add(name)
            elementary.define(exact := Emitter(self.lanes), name, len(args))
            self._declared |= {*exact._declared, "\n".join(exact._lines)}
        return self._call(f"vector_{name}_0", args)

    def table(self, consts: str, slot: int) -> str:
        """A "table" node, as the first operand of "take" or "search"."""
        stored = (self.value(f"load double, ptr {self.at(consts, i, 'double')}") for i in (slot, slot + 1))
        first, size = (self.value(f"fptosi double {number} to i64") for number in stored)
        return f"ptr {self.at(consts, first, 'double')}, i64 {size}"

    def library(self, name: str, args: tuple[str, ...]) -> str:
        signature = ", ".join(["double"] * len(args))
        self._declared.add(
            f"declare double @{name}({signature}) nounwind willreturn speculatable memory(none)"
        )
        if self.lanes == 1:
            return self.value(f"call double @{name}({', '.join(f'double {a}' for a in args)})")
        result = "poison"
        for lane in range(self.lanes):
            parts = [self.value(f"extractelement {self.real} {a}, i32 {lane}") for a in args]
            one = self.value(f"call double @{name}({', '.join(f'double {p}' for p in parts)})")
            result = self.value(f"insertelement {self.real} {result}, double {one}, i32 {lane}")
        return result

    @contextmanager
    def loop(self, end: str | int, stride: int = 1) -> Iterator[str]:
        """for (i = 0; i < end; i += stride), for a positive `end`."""
        before, body, latch, after, index, following = (self.name() for _ in range(6))
        self.line(f"br label %{before}\n{before}:\nbr label %{body}\n{body}:")
        self.line(f"%{index} = phi i64 [0, %{before}], [%{following}, %{latch}]")
        yield f"%{index}"
        self.line(f"br label %{latch}\n{latch}:\n%{following} = add i64 %{index}, {stride}")
        self.line(f"br i1 {self.value(f'icmp slt i64 %{following}, {end}')}, label %{body}, label %{after}")
        self.line(f"{after}:")

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """If it holds in any lane."""
        inside, after = self.name(), self.name()
        bits = self.value(f"bitcast {self.truth} {condition} to i{self.lanes}")
        self.line(f"br i1 {self.value(f'icmp ne i{self.lanes} {bits}, 0')}, label %{inside}, label %{after}")
        self.line(f"{inside}:")
        yield
        self.line(f"br label %{after}\n{after}:")

    def each(self, size: int, body: Callable[[str], object], unroll: int = 12) -> None:
        """Run `body` for each index: written out if they are few, so that values stay in registers."""
        if size <= unroll:
            rest = range(size)
        else:
            rest = range(size - size % _AT_ONCE, size)
            with self.loop(rest.start, _AT_ONCE) as first:
                for i in range(_AT_ONCE):
                    body(self.value(f"add i64 {first}, {i}"))
        for i in rest:
            body(str(i))

    def each_of(self, indices: Sequence[int], body: Callable[[str], object]) -> None:
        """As `each`. LLVM reads the table of indices itself where they are written out."""
        table, entries = f"@{self.name()}", ", ".join(f"i64 {i}" for i in indices)
        self._declared.add(f"{table} = private constant [{len(indices)} x i64] [{entries}]")
        self.each(len(indices), lambda i: body(self.value(f"load i64, ptr {self.at(table, i, 'i64')}")))

    def evaluate(
        self, code: Code, n_states: int, inputs: tuple[str, ...], known: dict[int, str]
    ) -> Iterator[str]:
        """The value of each node. `inputs` are t, and pointers to the states, arguments and constants."""
        t, y, args, consts = inputs
        values: list[str] = []
        for index, (op, *own) in enumerate(code.nodes):
            if index in known:
                values.append(known[index])
            elif op == "const":
                values.append(self.scalar(consts, own[0]))
            elif op == "table":
                values.append(self.table(consts, own[0]))
            elif op != "input":
                values.append(self.op(op, *(values[a] for a in own)))
            elif own[0] == 0:
                values.append(t)
            else:
                base, entry = (y, own[0] - 1) if own[0] <= n_states else (args, own[0] - 1 - n_states)
                values.append(self.load(self.at(base, entry)))
            yield values[-1]

    def right_hand_side(self, code: Code, n_states: int, inline: bool, name: str = "rhs") -> None:
        """Define @name(t, y, args, consts, out)."""
        pointers = ", ".join(f"ptr noalias %{array}" for array in ("y", "args", "consts", "out"))
        trait = "alwaysinline" if inline else "noinline"
        self.line(f"define internal void @{name}({self.real} %t, {pointers}) {trait} {{")
        places = defaultdict(list)
        for place, output in enumerate(code.outputs):
            places[output].append(place)
        # Each result is stored at once, as holding them all to the end would spill registers.
        for index, value in enumerate(self.evaluate(code, n_states, ("%t", "%y", "%args", "%consts"), {})):
            for place in places[index]:
                self.store(value, self.at("%out", place))
        self.line("ret void\n}")

    def call_rhs(self, t: str, y: str, args: str, consts: str, out: str, name: str = "rhs") -> None:
        self.line(f"call void @{name}({self.real} {t}, ptr {y}, ptr {args}, ptr {consts}, ptr {out})")


@cache
def processor() -> tuple[str, str]:
    """Its name and features. ODECHECK_CPU names another that this one can stand in for, such as haswell."""
    if named := os.environ.get("ODECHECK_CPU"):
        return named, ""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def register_lanes() -> int:
    """How many numbers a vector register holds. Narrower ones are used in pairs."""
    return 8 if "+avx512f" in processor()[1] else 4


def compile_text(text: str) -> llvm.ExecutionEngine:
    """Compile for this machine. The functions live as long as the engine does."""
    with _LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        name, features = processor()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=name, features=features, opt=2, jit=True
        )
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine
