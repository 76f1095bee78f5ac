"""Expresses in ONNX the operators that it lacks."""

# ONNX Script compiles a subset of Python, whose types are not those that a type checker sees.
# mypy: disable-error-code="arg-type, type-var, call-overload, operator"

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from onnx import TensorProto
from onnxscript import DOUBLE, INT64, ir, script
from onnxscript import opset18 as op

OPSET = 18
_JACOBI_SWEEPS = 10
"""Jacobi's method converges quadratically. This is enough for matrices of several hundred rows."""


def _constant(values: np.ndarray) -> Any:
    return op.Constant(value=ir.tensor(values))


@script(op)
def _jacobi(
    a: DOUBLE, v: DOUBLE, identity: DOUBLE, partners: INT64, signs: DOUBLE, order: INT64, steps: INT64
) -> tuple[DOUBLE, DOUBLE]:
    """Rotate each row of the symmetric `a` against its partner, then change partners by `order`, `steps` times."""
    last = op.Constant(value_ints=[-1])
    second_last = op.Constant(value_ints=[-2])
    one = op.CastLike(op.Constant(value_float=1.0), a)
    tiny = op.CastLike(op.Constant(value_float=1e-37), a)
    for _ in range(steps):
        diagonal = op.ReduceSum(a * identity, second_last)
        swapped = op.Gather(a, partners, axis=-1)
        off = op.ReduceSum(swapped * identity, second_last)
        off = off + op.Gather(off, partners, axis=-1)
        gap = op.Gather(diagonal, partners, axis=-1) - diagonal
        # The tangent of the smaller angle that zeroes the pair. `signs` keeps the two opposite if the gap is zero.
        tangent = off * op.Sign(gap + tiny * signs) / (op.Abs(gap) + op.Sqrt(gap * gap + off * off) + tiny)
        cosine = one / op.Sqrt(one + tangent * tangent)
        sine = tangent * cosine
        columns = op.Gather(a * cosine - swapped * sine, order, axis=-1)
        row_cosine = op.Unsqueeze(op.Squeeze(cosine, second_last), last)
        row_sine = op.Unsqueeze(op.Squeeze(sine, second_last), last)
        a = op.Gather(columns * row_cosine - op.Gather(columns, partners, axis=-2) * row_sine, order, axis=-2)
        v = op.Gather(v * cosine - op.Gather(v, partners, axis=-1) * sine, order, axis=-1)
    return op.ReduceSum(a * identity, second_last, keepdims=0), v


def _eigh(matrices: Any, *_: Any, **__: Any) -> tuple[Any, Any]:
    """Return the ascending eigenvalues and the eigenvectors of symmetric matrices [..., n, n], by Jacobi's method."""
    n = int(matrices.shape[-1])
    size = n + n % 2
    rows = np.arange(size)
    a = op.Cast(matrices, to=TensorProto.DOUBLE)
    if n % 2:
        # Rows are rotated in pairs. A row and a column of zeros are never mixed with the others.
        a = op.Pad(a, _constant(np.array([0, 0, 1, 1])), None, _constant(np.array([-2, -1])))
    identity = _constant(np.eye(size))
    # As in a round-robin tournament, the first row stays and the others go round, so all meet in size - 1 steps.
    order = np.append(0, np.roll(rows[1:], 1))
    values, vectors = _jacobi(
        a,
        op.Expand(identity, op.Shape(a)),
        identity,
        _constant(rows[::-1].copy()),
        _constant(np.where(rows < size // 2, 1.0, -1.0)),
        _constant(order),
        _constant(np.array(_JACOBI_SWEEPS * (size - 1))),
    )
    # After whole sweeps, each row is back in its place.
    own = _constant(rows[:n])
    values, ranks = op.TopK(op.Gather(values, own, axis=-1), _constant(np.array([n])), largest=0)
    vectors = op.Gather(vectors, own, axis=-2)
    places = op.Expand(op.Unsqueeze(ranks, _constant(np.array([-2]))), op.Shape(matrices))
    return op.CastLike(values, matrices), op.CastLike(op.GatherElements(vectors, places, axis=-1), matrices)


TRANSLATIONS: dict[Any, Callable[..., Any]] = {torch.ops.aten.linalg_eigh.default: _eigh}
