"""Each torch operation that can be compiled, in terms of the graph.

A rule takes the operation's own arguments, with `View`s for tensors. An in-place operation uses the rule of
its plain form. Views of tensors need no rule, and torch has broken most compound operations into these.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gvassm._compiler import graph
from gvassm._compiler.graph import Operand, Unsupported, View, apply, where

Dims = int | Sequence[int] | None

_LARGEST = float(np.finfo(np.float64).max)

RULES: dict[str, Callable[..., Any]] = {}


def _rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _times(x: Operand, factor: float) -> Operand:
    return x if factor == 1 else x * factor


def _not(x: Operand) -> View:
    return apply("eq", x, 0)


def truth(x: Operand) -> View:
    return apply("ne", x, 0)


def truncated(x: View) -> View:
    return where(apply("lt", x, 0), -apply("floor", -x), apply("floor", x))


def _is_infinite(x: View) -> View:
    return apply("eq", apply("abs", x), math.inf)


def _log_sigmoid(x: View) -> View:
    return -apply("softplus", -x)


def _minimum(a: View, b: View) -> View:
    return -apply("maximum", -a, -b)


_SAME_NAME = (
    "abs sign sqrt exp expm1 log log1p sigmoid tanh lgamma digamma sin cos tan asin acos atan sinh cosh "
    "asinh erf erfc floor reciprocal rsqrt mul xlogy maximum eq ne lt le where clamp_min"
)
RULES |= {name: partial(apply, name) for name in _SAME_NAME.split()}
RULES |= {
    "clone": lambda x, **_: x,
    "_to_copy": lambda x, **_: x,
    "copy": lambda x, source, *_: source,
    "fill": lambda x, value: apply("copy", value),
    "zero": lambda x: graph.full(x.shape, 0.0),
    "add": lambda a, b, alpha=1: a + _times(b, alpha),
    "sub": lambda a, b, alpha=1: a - _times(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _times(a, alpha),
    "neg": lambda x: -x,
    "sgn": partial(apply, "sign"),
    "pow": lambda a, b: apply("square", a) if b == 2 else apply("pow", a, b),
    "exp2": lambda x: apply("pow", 2, x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "atanh": lambda x: 0.5 * (apply("log1p", x) - apply("log1p", -x)),
    "ceil": lambda x: -apply("floor", -x),
    "trunc": truncated,
    "round": lambda x: apply("round", x),
    "minimum": _minimum,
    "clamp_max": lambda x, high: -apply("clamp_min", -x, -high),
    "addcmul": lambda x, a, b, value=1: x + _times(a * b, value),
    "addcdiv": lambda x, a, b, value=1: x + _times(a / b, value),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "special_xlog1py": lambda a, b: (
        a * apply("log1p", where(_not(a) * (apply("le", b, -1) + _is_infinite(b)), 0.0, b))
    ),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "gt": lambda a, b: apply("lt", b, a),
    "ge": lambda a, b: apply("le", b, a),
    "isnan": lambda x: apply("ne", x, x),
    "isinf": _is_infinite,
    "isposinf": lambda x: apply("eq", x, math.inf),
    "isneginf": lambda x: apply("eq", x, -math.inf),
    "logical_not": _not,
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(a) + truth(b),
    "logical_xor": lambda a, b: truth(a) - truth(b),
    "relu": lambda x: where(apply("le", x, 0), 0.0, x),
    "leaky_relu": lambda x, slope=0.01: where(apply("lt", 0, x), x, x * slope),
    "hardtanh": lambda x, low=-1, high=1: where(
        apply("le", x, low), low, where(apply("le", high, x), high, x)
    ),
    "silu": lambda x: x * apply("sigmoid", x),
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), None),
    "tril": graph.lower_triangle,
    "triu": lambda x, diagonal=0: where(graph.lower_mask(x.shape, diagonal - 1), 0.0, x),
    "mm": lambda a, b: a @ b,
    "bmm": lambda a, b: a @ b,
    "mv": lambda a, b: (a * b).sum([1]),
    "dot": lambda a, b: (a * b).sum([0]),
    "trace": lambda x: x.strided((min(x.shape),), [x.shape[1] + 1]).sum([0]),
}
# On truth values only, which the tracer checks.
RULES |= {f"bitwise_{name}": RULES[f"logical_{name}"] for name in ("not", "and", "or", "xor")}


@_rule("div")
def _divide(a: Operand, b: Operand, rounding_mode: str | None = None) -> View:
    if rounding_mode:
        raise Unsupported("divides with rounding")
    return apply("div", a, b)


@_rule("clamp")
def _clamp(x: View, low: Operand | None = None, high: Operand | None = None) -> View:
    x = x if low is None else apply("clamp_min", x, low)
    return x if high is None else RULES["clamp_max"](x, high)


@_rule("nan_to_num")
def _nan_to_num(
    x: View, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> View:
    ends = where(
        apply("lt", x, 0), -_LARGEST if neginf is None else neginf, _LARGEST if posinf is None else posinf
    )
    # torch multiplies the gradient by a mask, where `where` alone would choose.
    finite = apply("lt", apply("abs", x), math.inf)
    return where(finite, x * finite, where(apply("ne", x, x), nan or 0.0, ends))


@_rule("polygamma")
def _polygamma(order: int, x: View) -> View:
    if order > 1:
        raise Unsupported(f"calls polygamma of order {order}")
    return apply("trigamma" if order else "digamma", x)


@_rule("logit")
def _logit(x: View, eps: float | None = None) -> View:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return apply("log", x / (1 - x))


@_rule("softplus")
def _softplus(x: View, beta: float = 1, threshold: float = 20) -> View:
    return where(apply("lt", threshold, x * beta), x, apply("softplus", x * beta) / beta)


@_rule("elu")
def _elu(x: View, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> View:
    low = apply("lt", x, 0)
    curved = alpha * apply("expm1", where(low, x, 0.0) * input_scale)
    # At zero, torch takes the slope from the left and the curvature from the right.
    return scale * where(low, curved, where(x, x, x * (alpha * input_scale)))


@_rule("gelu")
def _gelu(x: View, approximate: str = "none") -> View:
    if approximate == "tanh":
        return 0.5 * x * (1 + apply("tanh", math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return 0.5 * x * (1 + apply("erf", x * math.sqrt(0.5)))


@_rule("logaddexp")
def _logaddexp(a: View, b: View) -> View:
    first = apply("le", b, a)
    high, low = where(first, a, b), where(first, b, a)
    return where(_is_infinite(a) * apply("eq", a, b), a, high + apply("softplus", low - high))


@_rule("binary_cross_entropy_with_logits")
def _cross_entropy(
    x: View, y: View, weight: View | None = None, positive: View | None = None, reduction: int = 1
) -> View:
    loss = (1 - y) * x - _log_sigmoid(x) * (1.0 if positive is None else (positive - 1) * y + 1)
    loss = loss if weight is None else loss * weight
    return loss if reduction == 0 else _mean(loss) if reduction == 1 else _sum(loss)


@_rule("addmm", "baddbmm", "addmv")
def _add_product(x: View, a: View, b: View, beta: float = 1, alpha: float = 1) -> Operand:
    product = _times(RULES["mv" if b.ndim == 1 else "mm"](a, b), alpha)
    return product + _times(x, beta) if beta else product


def _axes(x: View, dims: Dims) -> list[int]:
    listed = [dims] if isinstance(dims, int) else dims
    return [dim % x.ndim for dim in listed] if listed and x.ndim else list(range(x.ndim))


def _count(x: View, dims: Dims) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dims))


@_rule("sum")
def _sum(x: View, dims: Dims = None, keepdim: bool = False, dtype: Any = None) -> View:
    if dtype is not None and not dtype.is_floating_point:
        x = truncated(x)
    return x.sum(_axes(x, dims), keepdim)


@_rule("mean")
def _mean(x: View, dims: Dims = None, keepdim: bool = False, dtype: Any = None) -> View:
    return _sum(x, dims, keepdim) / _count(x, dims)


@_rule("var")
def _variance(x: View, dims: Dims = None, correction: float | None = None, keepdim: bool = False) -> View:
    squares = _sum(apply("square", x - _mean(x, dims, True)), dims, keepdim)
    return squares / max(0, _count(x, dims) - (1 if correction is None else correction))


def _root(x: View) -> View:
    """With a slope of zero at zero, as torch gives its norms."""
    return where(x, apply("sqrt", where(x, x, 1.0)), 0.0)


@_rule("linalg_vector_norm")
def _norm(x: View, order: float = 2, dims: Dims = None, keepdim: bool = False, dtype: Any = None) -> View:
    if order not in (1, 2):
        raise Unsupported(f"takes a norm of order {order}")
    return _sum(apply("abs", x), dims, keepdim) if order == 1 else _root(_sum(x * x, dims, keepdim))


RULES |= {
    "std": lambda *arguments, **options: _root(_variance(*arguments, **options)),
    "nansum": lambda x, *arguments, **options: _sum(where(apply("eq", x, x), x, 0.0), *arguments, **options),
    "any": lambda x, *arguments: _sum(truth(x), *arguments),
    "all": lambda x, *arguments: _not(_sum(_not(x), *arguments)),
    "_is_all_true": lambda x: _not(_sum(_not(x))),
}


@_rule("cat")
def _cat(parts: Sequence[View], dim: int = 0) -> View:
    parts = [part for part in parts if 0 not in part.shape]
    return graph.joined(parts, dim % parts[0].ndim)


@_rule("stack")
def _stack(parts: Sequence[View], dim: int = 0) -> View:
    return _cat([part.unsqueeze(dim) for part in parts], dim)


@_rule("constant_pad_nd")
def _pad(x: View, widths: Sequence[int], value: float = 0) -> View:
    for axis, before, after in zip(reversed(range(x.ndim)), widths[::2], widths[1::2], strict=False):
        kept = x.narrow(axis, max(0, -before), x.shape[axis] + min(0, before) + min(0, after))
        ends = [graph.full(graph.resized(x.shape, axis, max(0, width)), value) for width in (before, after)]
        x = graph.joined([ends[0], kept, ends[1]], axis)
    return x


def _folded(op: str, x: View, axes: Sequence[int], neutral: float) -> View:
    """Reduces by halves, and keeps the axes."""
    for axis in axes:
        if not x.shape[axis]:
            x = graph.full(graph.resized(x.shape, axis, 1), neutral)
        while (length := x.shape[axis]) > 1:
            half = length // 2
            paired = apply(op, x.narrow(axis, 0, half), x.narrow(axis, half, half))
            x = graph.joined([paired, x.narrow(axis, length - 1, 1)], axis) if length % 2 else paired
    return x


def _without(x: View, axes: Sequence[int], keepdim: bool) -> View:
    return x if keepdim else x.reshape(tuple(n for axis, n in enumerate(x.shape) if axis not in axes))


def _peak(x: View, axes: Sequence[int]) -> View:
    return _folded("maximum", apply("stop", x), axes, -math.inf)


@_rule("prod")
def _product(x: View, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> View:
    return _without(_folded("mul", x, _axes(x, dim), 1.0), _axes(x, dim), keepdim)


@_rule("amax")
def _largest(x: View, dims: Dims = None, keepdim: bool = False) -> View:
    """Ties share the gradient."""
    axes = _axes(x, dims)
    peak = _peak(x, axes)
    tied = apply("eq", x, peak)
    shared = where(tied, x, 0.0).sum(axes, True) / tied.sum(axes, True)
    return _without(apply("passing", peak, shared), axes, keepdim)


RULES |= {
    "amin": lambda x, *arguments: -_largest(-x, *arguments),
    # Not along an axis, where torch gives positions too.
    "max": lambda x: _largest(x),
    "min": lambda x: -_largest(-x),
}


@_rule("logsumexp")
def _logsumexp(x: View, dims: Dims, keepdim: bool = False) -> View:
    axes = _axes(x, dims)
    peak = _peak(x, axes)
    shift = _clamp(peak, -_LARGEST, _LARGEST)
    return _without(apply("log", apply("exp", x - shift).sum(axes, True)) + shift, axes, keepdim)


@_rule("_softmax")
def _softmax(x: View, dim: int, _: bool = False) -> View:
    weights = apply("exp", x - _peak(x, _axes(x, dim)))
    return weights / _sum(weights, dim, True)


@_rule("_log_softmax")
def _log_softmax(x: View, dim: int, _: bool = False) -> View:
    shifted = x - _peak(x, _axes(x, dim))
    return shifted - apply("log", _sum(apply("exp", shifted), dim, True))


def _scanned(op: str, x: View, dim: int, dtype: Any = None) -> View:
    """Each round doubles the number of entries that every total takes in."""
    for axis in _axes(x, dim):
        length, reach = x.shape[axis], 1
        while reach < length:
            later = apply(op, x.narrow(axis, 0, length - reach), x.narrow(axis, reach, length - reach))
            x, reach = graph.joined([x.narrow(axis, 0, reach), later], axis), 2 * reach
    return x


RULES |= {"cumsum": partial(_scanned, "add"), "cumprod": partial(_scanned, "mul")}


@_rule("native_layer_norm")
def _layer_norm(x: View, shape: Sequence[int], weight: View | None, bias: View | None, eps: float) -> Any:
    dims = range(-len(shape), 0)
    x = (x - _mean(x, dims, True)) * apply("pow", _variance(x, dims, 0, True) + eps, -0.5)
    x = x if weight is None else x * weight
    return x if bias is None else x + bias, None, None


@_rule("linalg_cholesky_ex")
def _cholesky(x: View, upper: bool = False, check_errors: bool = False) -> Any:
    return graph.cholesky(x.transpose()).transpose() if upper else graph.cholesky(x), None


@_rule("linalg_solve_triangular")
def _solve_triangular(a: View, b: View, upper: bool, left: bool = True, unitriangular: bool = False) -> View:
    if not left:
        return _solve_triangular(a.transpose(), b.transpose(), not upper, True, unitriangular).transpose()
    if unitriangular:
        a = where(graph.constant(np.eye(a.shape[-1])), 1.0, a)
    return graph.solve_upper(a, b) if upper else graph.solve(a, b)


@_rule("cholesky_solve")
def _cholesky_solve(b: View, factor: View, upper: bool = False) -> View:
    lower = factor.transpose() if upper else factor
    return graph.solve_upper(lower.transpose(), graph.solve(lower, b))


@_rule("cholesky_inverse")
def _cholesky_inverse(factor: View, upper: bool = False) -> View:
    return _cholesky_solve(graph.constant(np.eye(factor.shape[-1])), factor, upper)


@_rule("_linalg_slogdet")
def _log_determinant(x: View) -> Any:
    _, logarithm, sign = graph.invert(x)
    return apply("stop", sign).reshape(x.shape[:-2]), logarithm.reshape(x.shape[:-2]), None, None


@_rule("linalg_inv_ex")
def _inverse(x: View, check_errors: bool = False) -> Any:
    return graph.invert(x).inverse, None


@_rule("_linalg_solve_ex")
def _solve(a: View, b: View, left: bool = True, check_errors: bool = False) -> Any:
    inverse = graph.invert(a).inverse
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        return (inverse * b.unsqueeze(-2)).sum([-1]), None, None, None
    return inverse @ b if left else b @ inverse, None, None, None


def _count_singular(matrix: View, result: View) -> View:
    return _sum(_not(graph.invert(matrix).sign))


# For each operation that torch may refuse, the condition that `plan` needs to tell whether it would have.
BREAKDOWNS: dict[str, Callable[[View, View], View]] = {
    "linalg_cholesky_ex": lambda matrix, result: result,
    "linalg_inv_ex": _count_singular,
    "_linalg_solve_ex": _count_singular,
}
