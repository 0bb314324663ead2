"""Compile a function again from its source, with its subscripts, `in` tests and calls routed through us.

Python lets no symbol answer for `table[symbol]`: the table is asked, and it wants a plain number.
"""

import ast
import functools
import linecache
import types
from collections.abc import Iterator
from typing import Any

from odecheck.solvers.trace import containers

# What the new code expects among its builtins.
HELPERS = {
    "_traced_table": containers.Subscripted,
    "_traced_in": containers.contains,
    "_traced_not_in": containers.lacks,
    "_traced_callee": containers.callee,
}


def _call(helper: str, *args: ast.expr) -> ast.expr:
    name = ast.copy_location(ast.Name(helper, ast.Load()), args[0])
    return ast.copy_location(ast.Call(name, list(args), []), args[0])


class _Router(ast.NodeTransformer):
    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load) and not isinstance(node.slice, ast.Constant):
            node.value = _call("_traced_table", node.value)
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        node.func = _call("_traced_callee", node.func)
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        self.generic_visit(node)
        helper = {ast.In: "_traced_in", ast.NotIn: "_traced_not_in"}.get(type(node.ops[0]))
        return _call(helper, node.left, *node.comparators) if helper and len(node.ops) == 1 else node


def _functions(code: types.CodeType) -> Iterator[types.CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from _functions(constant)


@functools.lru_cache(maxsize=16)
def _versions(source: str, file: str) -> list[tuple[types.CodeType, types.CodeType]]:
    """Each function of a file, as it is written and as it is routed."""
    try:
        trees = ast.parse(source), _Router().visit(ast.parse(source))
        written, routed = (_functions(compile(tree, file, "exec", dont_inherit=True)) for tree in trees)
        return list(zip(written, routed, strict=True))
    except (SyntaxError, ValueError, RecursionError):
        return []


def _outline(code: types.CodeType) -> tuple[Any, ...]:
    """What stays the same when a notebook compiles a cell statement by statement."""
    constants = [c for c in code.co_consts if not isinstance(c, types.CodeType)]
    places = {place for place in code.co_positions() if place[2] != place[3]}
    return code.co_qualname, code.co_names, code.co_varnames, code.co_freevars, constants, places


@functools.lru_cache(maxsize=1024)
def _routed(code: types.CodeType, file: str) -> types.CodeType:
    linecache.checkcache(file)
    for written, new in _versions("".join(linecache.getlines(file)), file):
        alike = written.co_firstlineno == code.co_firstlineno and new.co_freevars == code.co_freevars
        if alike and _outline(written) == _outline(code):
            return new
    return code


def routed(code: types.CodeType) -> types.CodeType:
    """The code as it is, if its source is not to be had or has changed since."""
    return _routed(code, code.co_filename)
