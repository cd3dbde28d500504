"""Counts the arithmetic that the host really executes. `python counting.py CASES` prints it, for a JSON table of keys.

The package is imported with every operator and every call rewritten, so the count knows none of its formulas.
The cost of each routine is Golub and Van Loan's, and a complex multiply-add is 8 real operations.
"""

import ast
import collections
import functools
import importlib.machinery
import json
import math
import operator
import re
import sys

import numpy as np

WATCHED = re.compile(r"milac_hw\.(radio|tuning|boards|circuits|devices|control|_arrays|_gauss_newton)")
OPERATORS = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "Pow": "pow", "MatMult": "matmul"}
counts, counting = collections.Counter(), [False]


def width(*arrays):
    """The real multiply-adds in one of theirs."""
    return 2 ** min(sum(np.iscomplexobj(own) for own in arrays), 2)


def batch(matrix):
    return math.prod(np.shape(matrix)[:-2])


def product(left, right, result):
    pairs = left.nnz * result.size // left.shape[0] if hasattr(left, "nnz") else result.size * np.shape(left)[-1]
    return 2 * width(left, right) * pairs


def entrywise(name, left, right, result):
    if name == "matmul":
        return product(left, right, result)
    if not isinstance(result, np.ndarray) or result.dtype.kind not in "fc":
        return 0
    if name in ("add", "sub"):
        return result.size * width(result)
    return result.size * {1: 1, 2: 2, 4: 6}[width(left, right)]


def cubic(factor, solves=0):
    """For so many n³, and so many n² for each column of a right side, which is the last argument."""

    def cost(result, matrix, *rest, **_):
        size = matrix.shape[-1]
        entries = max(rest[-1].size, batch(matrix) * math.prod(rest[-1].shape[-2:])) if solves else 0
        return width(matrix, matrix) * (factor * batch(matrix) * size**3 + solves * size * entries)

    return cost


def svd(result, matrix, *_, **__):
    fewer, more = sorted(matrix.shape[-2:])
    return width(matrix, matrix) * batch(matrix) * fewer**2 * min(14 * more + 8 * fewer, 6 * more + 20 * fewer)


def qr(result, matrix, *_, **__):
    fewer, more = sorted(matrix.shape[-2:])
    return width(matrix, matrix) * batch(matrix) * 4 * fewer**2 * (more - fewer / 3)


def einsum(result, indices, *arrays, **_):
    if len(arrays) == 1:
        return np.size(result) * arrays[0].shape[-1]
    report = np.einsum_path(indices, *arrays, optimize=False)[1]
    return float(re.search(r"Naive FLOP count:\s*(\S+)", report)[1]) * width(*arrays)


def sums_of_products(result, left, right, *_, **__):
    return 2 * width(left, right) * max(np.size(left), np.size(right))


def tensordot(result, left, right, *_):
    return 2 * width(left, right) * math.sqrt(left.size * right.size * result.size)


def fft(result, *_, axis=-1, **__):
    return 5 * result.size * math.log2(result.shape[axis])


def per_entry(result, values, *_, **__):
    return np.size(values) * width(values)


def norm(result, values, order=None, **_):
    """The largest singular value takes a bidiagonal form, which costs as much as a QR factorisation with its Q."""
    return qr(result, values) if order == 2 and values.ndim == 2 else 2 * per_entry(result, values)


ROUTINES = {
    "solve": cubic(2 / 3, 2),
    "gesv": cubic(2 / 3, 2),
    "posv": cubic(1 / 3, 2),
    "sysv": cubic(1 / 3, 2),
    "getrs": cubic(0, 2),
    "inv": cubic(2),
    "cholesky": cubic(1 / 3),
    "slogdet": cubic(2 / 3),
    "eigh": cubic(9),
    "heev": cubic(9),
    "eigvalsh": cubic(4 / 3),
    "sygv": cubic(14),
    "svd": svd,
    "pinv": svd,
    "lstsq": svd,
    "qr": qr,
    "einsum": einsum,
    "vdot": sums_of_products,
    "vecdot": sums_of_products,
    "tensordot": tensordot,
    "outer": lambda result, left, right: entrywise("mul", left, right, result),
    "norm": norm,
    "fft": fft,
    "ifft": fft,
    **dict.fromkeys(
        ("sum", "mean", "abs", "absolute", "sqrt", "cos", "sin", "exp", "log", "tanh", "bincount"), per_entry
    ),
}


def note(operations):
    frame = sys._getframe(2)
    counts[f"{frame.f_globals['__name__']}:{frame.f_code.co_name}"] += operations


def operate(name, left, right):
    result = getattr(operator, name)(left, right)
    if counting[0]:
        note(entrywise(name.removeprefix("i"), left, right, result))
    return result


def call(function, /, *arguments, **named):
    result = function(*arguments, **named)
    if counting[0] and not str(getattr(function, "__module__", "")).startswith("milac_hw"):
        name = re.sub("^function [sdcz]", "", getattr(function, "__name__", ""))
        if isinstance(owner := getattr(function, "__self__", None), np.ndarray):
            arguments = (owner, *arguments)
        if name == "dot":
            note(product(*arguments, result))
        elif name == "splu":
            note(8 * (np.diff(result.L.indptr) - 1) @ np.bincount(result.U.indices))
        elif name == "solve" and hasattr(owner, "nnz"):
            note(8 * owner.nnz * result.size // len(result))
        elif name in ROUTINES and isinstance(arguments[0], np.ndarray | str):
            note(ROUTINES[name](result, *arguments, **named))
    return result


class Rewriter(ast.NodeTransformer):
    def _operation(self, prefix, operation, left, right):
        name = ast.Constant(prefix + OPERATORS[type(operation).__name__])
        return ast.Call(ast.Name("_operate", ast.Load()), [name, left, right], [])

    def visit_BinOp(self, node):
        self.generic_visit(node)
        return self._operation("", node.op, node.left, node.right) if type(node.op).__name__ in OPERATORS else node

    def visit_AugAssign(self, node):
        self.generic_visit(node)
        if type(node.op).__name__ not in OPERATORS:
            return node
        read = ast.parse(ast.unparse(node.target), mode="eval").body
        return ast.Assign([node.target], self._operation("i", node.op, read, node.value))

    def visit_Call(self, node):
        self.generic_visit(node)
        if getattr(node.func, "id", None) in ("super", "vars", "locals", "globals", "TypeVar"):
            return node
        return ast.Call(ast.Name("_call", ast.Load()), [node.func, *node.args], node.keywords)


def rewrite_on_import():
    loader, usual = importlib.machinery.SourceFileLoader, importlib.machinery.SourceFileLoader.exec_module

    def exec_module(self, module):
        if not WATCHED.match(module.__name__):
            return usual(self, module)
        tree = ast.fix_missing_locations(Rewriter().visit(ast.parse(self.get_source(module.__name__))))
        vars(module).update(_operate=operate, _call=call)
        return exec(compile(tree, self.path, "exec"), vars(module))

    loader.exec_module = exec_module


def switch(owner, name, state):
    """Counting is on, or off, within this method."""
    method = getattr(owner, name)

    @functools.wraps(method)
    def switched(*arguments, **named):
        before, counting[0] = counting[0], state
        try:
            return method(*arguments, **named)
        finally:
            counting[0] = before

    setattr(owner, name, switched)


def main(cases):
    rewrite_on_import()
    from milac_hw import BaseStation, load_setup, open_bench
    from milac_hw.control._exchange import Exchange
    from milac_hw.control._renewal import QuickRenewal, Renewal
    from milac_hw.control._sending import Sender
    from milac_hw.control._uplink import UplinkPath
    from milac_hw.radio._combs import Combs

    hosts = (BaseStation, "estimate"), (BaseStation, "precode"), (Renewal, "__init__"), (Renewal, "precoding")
    hosts += (QuickRenewal, "__init__"), (QuickRenewal, "precoding")
    for owner, name in (*hosts, (UplinkPath, "_symbols"), (Combs, "averaged")):
        switch(owner, name, True)
    for owner, name in (Sender, "apply"), (Exchange, "capture"):
        switch(owner, name, False)
    found = {}
    for label, (base, keys) in cases.items():
        with open_bench(setup := load_setup(base, keys)) as bench:
            station = BaseStation(setup, bench, forecasts=False)
            station.run_block()  # what is worked out once is no block's work
            counts.clear()
            blocks = [station.run_block() for _ in range(3)]
        found[label] = {
            "executed": sum(counts.values()) / len(blocks),
            "reported": np.mean([sum(block.operations) for block in blocks]),
            "data_symbols": np.mean([block.data_share for block in blocks]) * setup.system.coherence_symbols,
            "where": {name: round(count / len(blocks)) for name, count in counts.most_common(12)},
        }
    print(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
