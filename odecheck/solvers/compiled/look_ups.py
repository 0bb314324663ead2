"""LLVM assembly for the graph's "take" and "search": @take<lanes> and @search<lanes>(table, size, x)."""

_PURE = "nounwind willreturn memory(argmem: read)"

# An index is clamped to the table, NaN included, so no input reads outside it.
_TAKE = f"""define internal double @take1(ptr %table, i64 %size, double %i) alwaysinline {_PURE} {{
%last = sub i64 %size, 1
%top = sitofp i64 %last to double
%positive = fcmp ogt double %i, 0.0
%raised = select i1 %positive, double %i, double 0.0
%within = fcmp olt double %raised, %top
%clamped = select i1 %within, double %raised, double %top
%index = fptosi double %clamped to i64
%at = getelementptr double, ptr %table, i64 %index
%entry = load double, ptr %at
ret double %entry
}}"""

_SEARCH = f"""define internal double @search1(ptr %table, i64 %size, double %x) noinline {_PURE} {{
start:
br label %halve
halve:
%low = phi i64 [0, %start], [%next, %halve]
%left = phi i64 [%size, %start], [%half, %halve]
%half = lshr i64 %left, 1
%index = add i64 %low, %half
%at = getelementptr double, ptr %table, i64 %index
%entry = load double, ptr %at
%passed = fcmp ule double %entry, %x
%rest = sub i64 %left, %half
%higher = add i64 %low, %rest
%next = select i1 %passed, i64 %higher, i64 %low
%more = icmp ne i64 %half, 0
br i1 %more, label %halve, label %done
done:
%count = sitofp i64 %next to double
ret double %count
}}"""


def _each_lane(name: str, lanes: int) -> str:
    real, lines, result = f"<{lanes} x double>", [], "poison"
    for i in range(lanes):
        lines += [
            f"%x{i} = extractelement {real} %x, i32 {i}",
            f"%one{i} = call double @{name}1(ptr %table, i64 %size, double %x{i})",
            f"%all{i} = insertelement {real} {result}, double %one{i}, i32 {i}",
        ]
        result = f"%all{i}"
    return "\n".join([*lines, f"ret {real} {result}"])


def _in_lanes(name: str, lanes: int) -> str:
    """Draws that stop at the same switches move in step, and then one look-up serves them all."""
    real = f"<{lanes} x double>"
    return f"""define internal {real} @{name}{lanes}(ptr %table, i64 %size, {real} %x) {_PURE} {{
%firsts = shufflevector {real} %x, {real} poison, <{lanes} x i32> zeroinitializer
%equal = fcmp oeq {real} %x, %firsts
%bits = bitcast <{lanes} x i1> %equal to i{lanes}
%alike = icmp eq i{lanes} %bits, -1
br i1 %alike, label %once, label %each
once:
%first = extractelement {real} %x, i32 0
%found = call double @{name}1(ptr %table, i64 %size, double %first)
%placed = insertelement {real} poison, double %found, i32 0
%spread = shufflevector {real} %placed, {real} poison, <{lanes} x i32> zeroinitializer
ret {real} %spread
each:
{_each_lane(name, lanes)}
}}"""


def definitions(lanes: int) -> list[str]:
    return [_TAKE, _SEARCH, *(_in_lanes(name, lanes) for name in ("take", "search") if lanes > 1)]
