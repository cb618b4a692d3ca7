"""Power series, held as arrays whose first axis is the power.

The coefficients are matrices on the last two axes, and any axes in between hold many problems at
once. An array with one axis is a series of plain numbers.

Products of real series keep the relative accuracy of small non-negative coefficients. Complex
ones only feed transforms, and have the absolute accuracy of the FFT.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.progress import progress

Multiply = Callable[[Array, Array], Array]
SMALLEST = 1e-305  # trailing coefficients below this are about to underflow
_FFT_LOSS = 1e3  # how far the FFT may magnify rounding in a real term: to 1e-13 of it

# Where one way to multiply overtakes another, as timed. No result depends on them.
_FEW_TERMS = 6  # a factor this short is multiplied in term by term
_LONG = 1500  # scalar series this long beat `np.convolve` by matrix products
_SHORTEST_HEAD = 512  # terms that cost about as much directly as the rest do by the FFT
_CALL = 4000  # numbers that could be copied in the time of a few calls of numpy
_WIDEST = 256  # the inner dimension beyond which a matrix product gains no speed


def _matmul(x: Array, y: Array) -> Array:
    """x @ y, without numpy's slow loop over a long stack of tiny matrices."""
    rows, inner = x.shape[-2:]
    columns = y.shape[-1]
    if y.ndim == 2 and x.size > 100:
        return x.reshape(-1, inner).dot(y).reshape(*x.shape[:-1], columns)
    if x.size + y.size < 400 or rows * inner * columns > 16:
        return x @ y
    stack = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    out = np.empty((*stack, rows, columns), np.result_type(x, y))
    for i in range(rows):
        for k in range(columns):
            total = x[..., i, 0] * y[..., 0, k]
            for j in range(1, inner):
                total += x[..., i, j] * y[..., j, k]
            out[..., i, k] = total
    return out


def product(x: Array, y: Array, size: int) -> Array:
    """The first `size` coefficients of x(z) y(z), or all of them if there are fewer."""
    x = x[:size]
    y = y[:size]
    short = min(len(x), len(y))
    if x.size + y.size == len(x) + len(y) and short < _LONG:  # both are scalar
        return np.convolve(x.ravel(), y.ravel())[:size].reshape(-1, *x.shape[1:])
    if x.ndim == 1:
        return product(x[:, None, None], y[:, None, None], size).ravel()
    if short == 1:
        return _matmul(x, y)
    size = min(size, len(x) + len(y) - 1)
    kind = np.result_type(x, y)
    if short > _FEW_TERMS and kind.kind == "c":
        return _by_fft(x, y)[:size]
    if short > _FEW_TERMS and x.ndim == 3 and x[0].size + y[0].size < _CALL:
        return _real_product(x, y, size)
    if len(x) < len(y):
        return product(y.mT, x.mT, size).mT
    out = np.zeros((size, *x.shape[1:-1], y.shape[-1]), kind)
    for k, term in enumerate(y):
        out[k : k + len(x)] += _matmul(x[: size - k], term)
    return out


def fft_length(terms: int) -> int:
    """A length that holds so many terms and suits the FFT: 5 to 8 times a power of 2."""
    unit = 1 << (terms // 8).bit_length()
    return math.ceil(terms / unit) * unit


def _by_fft(x: Array, y: Array) -> Array:
    """The whole product, and some zeros. Each term is off by about 1e-16 |x| |y|, in 2-norms."""
    length = fft_length(len(x) + len(y) - 1)
    is_real = np.isrealobj(x) and np.isrealobj(y)  # which halves the memory
    there, back = (np.fft.rfft, np.fft.irfft) if is_real else (np.fft.fft, np.fft.ifft)
    return back(_matmul(there(x, length, 0), there(y, length, 0)), length, 0)


def _real_product(x: Array, y: Array, size: int) -> Array:
    """`product` of real [power, row, inner] and [power, inner, column].

    In long series with heavy tails, each term of the product is made mostly by the head of one
    factor and the tail of the other. So the heads are multiplied in directly. Tail times tail goes
    through the FFT, if its error is small beside every term so far. The method is ours.
    """
    head = _SHORTEST_HEAD
    while 8 * head < min(len(x), len(y)):
        out = padded(_blocked(x[:head], y, size), size)
        out[head:] += padded(_blocked(x[head:], y[:head], size - head), size - head)
        norms = np.hypot.reduce(x[head:]) @ np.hypot.reduce(y[head:])
        if (norms <= _FFT_LOSS * out[2 * head :]).all():
            out[2 * head :] += _by_fft(x[head:], y[head:])[: size - 2 * head]
            return out
        head *= 4
    return _blocked(x, y, size)


def _blocked(x: Array, y: Array, size: int) -> Array:
    """The same product, term for term, by large matrix products.

    With b powers to a block, block a + d of the result gains block a of x times the Toeplitz
    matrix T_d[p, q] = y[d b + q - p]. Laying out the T_d costs b times the size of y, and adding
    up their products costs 1 / b times the rest, so the best b is a square root.
    """
    if x.size < y.size:  # the smaller factor is the cheaper to lay out
        return _blocked(y.mT, x.mT, size).mT
    terms, rows, inner = x.shape
    columns = y.shape[2]
    best = math.isqrt((_CALL + terms * rows * columns) // y[0].size)
    blocks = math.ceil(terms / max(min(best, len(y), _WIDEST // inner), 1))
    b = math.ceil(terms / blocks)
    # With the powers of a block reversed, each row of T_d is a window on a row of `band`.
    left = padded(x, blocks * b).reshape(-1, b, rows, inner)[:, ::-1]
    left = left.transpose(0, 2, 3, 1).reshape(-1, inner * b)
    band = np.zeros((inner, len(y) + 3 * b, columns))
    band[:, b - 1 : b - 1 + len(y)] = y.swapaxes(0, 1)
    windows = np.ndarray((inner, len(y) + 2 * b, b * columns), buffer=band, strides=band.strides)
    out = np.zeros((math.ceil(size / b) * rows, b * columns))
    for first in progress(range(0, min(size, len(y) + b - 1), b), "multiplying series"):
        target = out[first // b * rows :][: len(left)]
        target += left[: len(target)] @ windows[:, first : first + b].copy().reshape(inner * b, -1)
    return out.reshape(-1, rows, b, columns).swapaxes(1, 2).reshape(-1, rows, columns)[:size]


def scalar_product(x: Array, y: Array) -> Array:
    """The product of two scalar series, as long as the first."""
    return product(x, y, len(x))


def correlation(x: Array, y: Array, size: int = 0) -> Array:
    """The sums over j of x[k + j] y[j] for scalar series: x(z) y(1 / z) from the power 0 on.

    The result is as long as x, unless a `size` is given.
    """
    y = y[: len(x)]
    return np.convolve(padded(x, (size or len(x)) + len(y) - 1), y[::-1], "valid")


def tails(x: Array) -> Array:
    """The sum of the coefficients from each power on."""
    return x[::-1].cumsum(axis=0)[::-1]


def trimmed(x: Array, floor: float = SMALLEST) -> Array:
    """A series without its trailing coefficients of a size of at most `floor`."""
    if abs(x[-1]).max() > floor:
        return x
    return x[: np.flatnonzero(abs(x).reshape(len(x), -1).max(axis=1) > floor).max(initial=0) + 1]


def padded(x: Array, size: int) -> Array:
    """Exactly the first `size` coefficients."""
    if len(x) >= size:
        return x[:size]
    return np.concatenate([x, np.zeros((size - len(x), *x.shape[1:]), x.dtype)])


def capped(x: Array, size: int) -> Array:
    """At most `size` coefficients, of which the last also holds all the later ones."""
    if len(x) <= size:
        return x
    return np.concatenate([x[: size - 1], [x[size - 1 :].sum(axis=0)]])


def capped_product(x: Array, y: Array, size: int) -> Array:
    """`capped` of the product of two non-negative series of at most `size` coefficients."""
    out = product(x, y, size)
    if len(x) + len(y) - 1 > size:
        reaching = x[size - len(y) :]
        out[-1] = (reaching @ tails(y)[::-1][: len(reaching)]).sum(axis=0)
    return trimmed(out)


def add(*terms: Array) -> Array:
    """The sum of series of any lengths."""
    longest, *others = sorted(terms, key=len, reverse=True)
    out = longest.astype(np.result_type(*terms))
    for term in others:
        out[: len(term)] += term
    return out


def renewal(start: Array, step: Array, stay: Array, size: int) -> Array:
    """The first `size` coefficients of start(z) / (I - step(z)), given stay = 1 / (I - step[0]).

    They solve the renewal equation x[n] = (start[n] + sum over k >= 1 of x[n - k] step[k]) stay.
    The caller gives `stay` because it can often find it without subtracting.
    """
    start = _matmul(start[:size], stay)
    step = _matmul(step[:size], stay)
    rows, width = start.shape[-2:]
    # Doubling forms whole matrices where rows would do, but saves a long loop over small ones.
    if len(step) > 4 and (step.ndim > 3 or size > 100 * width**3):
        return product(start, renewal_sequence(step, size), size)
    out = padded(start, size)
    if step.ndim > 3:
        for n in range(1, size):
            for k, term in enumerate(step[1 : n + 1], 1):
                out[n] += _matmul(out[n - k], term)
        return out
    # With the powers side by side, each new term is one product.
    out = out.swapaxes(0, 1).reshape(rows, -1).astype(step.dtype)
    backwards = step[:0:-1].reshape(-1, width)
    for n in range(width, size * width, width):
        out[:, n : n + width] += out[:, max(n - len(backwards), 0) : n].dot(backwards[-n:])
    return out.reshape(rows, size, width).swapaxes(0, 1)


def renewal_sequence(step: Array, size: int) -> Array:
    """The first `size` coefficients of 1 / (I - step(z)), with step[0] taken as 0.

    Each pass doubles the number that are known, as in Newton's method for a reciprocal.
    """
    known = np.ones(1) if step.ndim == 1 else np.eye(step.shape[-1]) + 0 * step[:1]
    while len(known) < size:
        more = continuation(known, step, known[: size - len(known)])
        known = np.concatenate([known, more])
    return known


def continuation(x: Array, step: Array, sequence: Array) -> Array:
    """The terms after x, if x[n] = sum over k >= 1 of x[n - k] step[k] from there on.

    `sequence` is the start of `renewal_sequence(step)`, and the result is as long. Each new term
    is made by one step across the end of x, and then any number of steps among the new terms.
    """
    more = len(sequence)
    if x.ndim == 1:
        across = correlation(step[1:], x[::-1], min(more, len(step) - 1))
    else:
        x = x[-len(step) :]
        across = product(x, step[1:], len(x) - 1 + more)[len(x) - 1 :]
    return product(across, sequence, more)


def mixture(weights: Array, step: Array, start: Array, multiply: Multiply) -> Array:
    """The sum over l of weights[w, l] start(z) step(z)**l, indexed [power, w, row, column].

    The first `stride` powers are tabulated, so that any sum of them is one product of real
    matrices. Horner's rule in step**stride then joins those sums. It takes about the square root
    of l products of series in all.

    References
    ----------
    Paterson and Stockmeyer (1973), On the number of nonscalar multiplications necessary to
    evaluate polynomials, SIAM Journal on Computing 2.
    """
    count, terms = weights.shape
    table = start  # start step**l for l < stride, one below the other
    stride = 1
    while stride < terms and stride**2 < weights.size and table.size < limits.MAX_ELEMENTS // 8:
        more = multiply(table, step)
        length = max(len(table), len(more))
        table = np.hstack([padded(table, length), padded(more, length)])
        stride *= 2
        if stride < terms:
            step = multiply(step, step)
    table = table.reshape(len(table), stride, -1)
    total = table  # until the first part replaces it
    for first in progress(range(0, terms, stride)[::-1], "counting arrivals"):
        chosen = weights[:, first : first + stride]
        part = (chosen @ table[:, : chosen.shape[1]]).reshape(len(table), -1, start.shape[2])
        total = add(multiply(total, step), part) if first + stride < terms else part
    return total.reshape(-1, count, *start.shape[1:])


def powers(z: Array, count: int) -> Array:
    """z**0, ..., z**(count - 1), one row for each z."""
    table = z[:, None].repeat(count, axis=1)
    table[:, 0] = 1
    return table.cumprod(axis=1, out=table)


def evaluate(x: Array, z: Array) -> Array:
    """x(z) at each of the numbers z, by the scheme of `mixture`."""
    stride = len(x) if len(x) <= 64 else min(math.isqrt(x.size), len(x))
    table = powers(z, stride + 1)
    flat = x.reshape(len(x), -1)
    total = np.zeros(1)
    for first in reversed(range(0, len(x), stride)):
        part = flat[first : first + stride]
        total = total * table[:, -1:] + table[:, : len(part)] @ part
    return total.reshape(-1, *x.shape[1:])


def binomial_moments(x: Array, size: int) -> Array:
    """The first `size` coefficients of x(1 + e) in powers of e: the sums of C(n, k) x[n]."""
    binomials = np.ones((size, len(x)))
    for k in range(1, size):
        binomials[k] = binomials[k - 1] * (np.arange(len(x)) - k + 1) / k
    return (binomials @ x.reshape(len(x), -1)).reshape(size, *x.shape[1:])


def compose(outer: Array, inner: Array) -> Array:
    """outer(inner(t) - inner(0)) for scalar series, as long as `inner`, by Horner's rule."""
    rise = np.append(0.0, inner[1:])
    out = np.zeros(len(inner))
    for coefficient in outer[: len(inner)][::-1]:
        out = np.convolve(out, rise)[: len(out)]
        out[0] += coefficient
    return out


def leibniz(x: Any, y: Any, k: int, multiply: Multiply = operator.mul) -> Any:
    """The k-th derivative of a product, from lists of the derivatives of its factors.

    Terms that need a derivative beyond its list are left out. So a recursion that is solving for
    the k-th derivative gets the part that it knows already.
    """
    known = range(max(k + 1 - len(y), 0), min(k + 1, len(x)))
    return sum(float(math.comb(k, i)) * multiply(x[i], y[k - i]) for i in known)
