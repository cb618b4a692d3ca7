"""A long sum of the powers of a series, at a cost that grows far more slowly than its square.

Wanted is the sum over l of w[l] K(z)**l, where K(z) has non-negative terms and K(1) is stochastic.
By the central limit theorem, K(z)**l has no feature narrower than some sqrt(l) terms. So its
Fourier transform vanishes at all but a few points of a circle. A band of neighbouring l is summed
at those points alone, and one inverse FFT gives its terms.

An FFT's error is a share of its largest term. So each band takes the circle |z| = exp(tilt) on
which the powers grow as fast as the weights fall (exponential tilting). The sum is then about
level, and even its tiny terms keep their digits. That is checked. The method is ours.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.progress import progress
from qlib.numerics import series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.squaring import matrix_polynomials

# The power l of a transform magnifies its rounding l times. So K**_LEAP is found as a series, and
# only then transformed.
_DOUBLINGS = 8
_LEAP = 1 << _DOUBLINGS
_HEAD = 12 * _LEAP  # powers that are summed directly, since they are wide beside their distance
_DEPTH = 50.0  # the share exp(-50) of a band is far below rounding, even with uneven phases
_LARGEST_LOG = 650.0  # of the factor that undoes a tilt, which must not overflow
_ROUNDING = 1e-16
_TOLERANCE = 1e-9  # relative, for the estimate of the error, which is a few times too large
_BELOW_FLOOR = 1e4  # floors: an error that cannot show in a probability 1e16 floors large
_LOG_POINTS = np.geomspace(1e-6, 1, 40)  # the values of |log z| at which Chernoff's bound is tried


class _Band(NamedTuple):
    """Neighbouring powers of K(z), and the circle on which they are summed."""

    powers: slice
    terms: range  # of the sum, to which these powers add
    tilt: float
    growth: float  # the logarithm of the spectral radius of K(exp(tilt))
    depth: float  # the share exp(-depth) of the band may be left out

    @property
    def length(self) -> int:
        return series.fft_length(len(self.terms))

    def on_circle(self, leap: Array, length: int) -> tuple[Array, Array]:
        """The points at which the band has not vanished, and the tilted leap's transform there."""
        tilted = leap.T * np.exp(self.tilt * np.arange(len(leap)) - self.growth * _LEAP)
        values = np.fft.rfft(tilted, length).T
        norms = abs(values).sum(axis=2).max(axis=1)
        points = np.flatnonzero(norms > math.exp(-self.depth * _LEAP / self.powers.start))
        return points, values[points]


def fourier_mixture(weights: Array, K: Array, size: int, floor: float, most: float) -> Array | None:
    """`series.mixture` from the identity, capped at `size`; None if this method does not suit.

    `weights` is indexed [w, l], `K` [power, m, m], and the result [power, w, m, m]. Terms below
    `floor` need no digits, and about `most` multiplications may be spent.
    """
    terms = weights.shape[1]
    columns = len(weights) * K[0].size
    leap = K = series.trimmed(K, floor / terms)
    if terms <= _HEAD or (_LEAP * len(K)) ** 2 * columns > most:
        return None
    for _ in range(_DOUBLINGS):
        leap = series.trimmed(series.product(leap, leap, 2 * len(leap)), floor / terms)
    bands = list(_bands(weights.max(axis=0), K, len(leap), size, floor))
    for band in bands:
        # A coarse circle tells what share of the points is alive.
        points = len(band.on_circle(leap, 8 * len(leap))[0]) / (8 * len(leap)) * band.length
        most -= points * weights[:, band.powers].size * K[0].size
        if most < 0 or band.length * columns > limits.MAX_ELEMENTS:
            return None

    identity = np.eye(K.shape[1])[None]
    multiply = partial(series.capped_product, size=size)
    total = series.padded(series.mixture(weights[:, :_HEAD], K, identity, multiply), size)
    error = 0 * total

    def too_rough(count: int) -> bool:
        return bool((error[:count] > _TOLERANCE * total[:count] + _BELOW_FLOOR * floor).any())

    for band in progress(bands, "counting arrivals"):
        low = band.terms.start
        if too_rough(low):
            return None
        found, rounding = _band_terms(weights, K, leap, band, size - low)
        total[low : band.terms.stop] += found
        error[low : band.terms.stop] += rounding
    # Later powers reach only the cap, so they are needed only at z = 1.
    stop = bands[-1].powers.stop if bands else _HEAD
    if stop < terms:
        step = series.capped(K, 1)
        start = np.linalg.matrix_power(step, stop)
        total[-1] += series.mixture(weights[:, stop:], step, start, np.matmul)[0]
    return None if too_rough(size) else total.clip(0)


def _bands(weights: Array, K: Array, shortest: int, size: int, floor: float) -> Iterator[_Band]:
    """The bands that reach below the cap, each with at least `shortest` terms.

    By Chernoff's bound, the terms of K**l beyond k weigh at most radius(K(z))**l / z**k.
    """

    def log_radius(tilts: Array) -> Array:
        return np.log(abs(np.linalg.eigvals(series.evaluate(K, np.exp(tilts)))).max(axis=1))

    tilts = _LOG_POINTS / len(K)
    falling = log_radius(-tilts)
    rising = log_radius(tilts)
    first = _HEAD
    while first < len(weights):
        depth = np.clip(math.log1p(weights[first:].sum() / floor), _DEPTH / 5, _DEPTH)
        low = max(int(((first * falling + depth) / -tilts).max()), 0)
        high = ((first * rising + depth) / tilts).min()
        if low >= size:
            return
        # A band is about as wide as one of its powers, so that its FFT is well used.
        stop = min(first + _LEAP * math.ceil(first * (1 - low / high) / 4 / _LEAP), len(weights))
        fall = math.log((weights[first] + floor) / (weights[stop - 1] + floor)) / (stop - first)
        tilt = float(np.interp(min(fall, _LARGEST_LOG / stop), rising, tilts))
        growth, *beyond = log_radius(tilt + np.append(0, tilts))
        depth = min(depth + tilt * (high - low), _DEPTH)  # undoing the tilt magnifies what is lost
        high = ((stop * (beyond - growth) + depth) / tilts).min()
        terms = range(low, max(int(high) + 1, low + shortest))
        yield _Band(slice(first, stop), terms, tilt, growth, depth)
        first = stop


def _band_terms(
    weights: Array, K: Array, leap: Array, band: _Band, size: int
) -> tuple[Array, Array]:
    """A band's terms, capped at `size`, and an estimate of their error."""
    first = band.powers.start
    weights = weights[:, band.powers]
    weights = weights * np.exp(band.growth * np.arange(weights.shape[1]))
    points, leaps = band.on_circle(leap, band.length)
    starts = np.linalg.matrix_power(leaps, first // _LEAP)
    alive = np.flatnonzero(abs(starts).max(axis=(1, 2)) > math.exp(-band.depth) / len(K[0]))
    steps = series.evaluate(K, np.exp(band.tilt - 2j * np.pi * points / band.length))
    steps /= math.exp(band.growth)
    spectrum = np.zeros((points[-1] + 1, len(weights), *K.shape[1:]), complex)
    spectrum[points[alive]] = in_chunks(
        lambda i: matrix_polynomials(weights, steps[i], _DOUBLINGS, starts[i], leaps[i]),
        alive,
        (_LEAP + weights.size // _LEAP) * K[0].size,
    )
    k = np.array(band.terms)
    found = np.fft.irfft(spectrum, band.length, axis=0)[k % band.length]
    rounding = _ROUNDING * (10 + band.powers.stop / _LEAP) * found.max(axis=0)
    untilt = np.exp(band.growth * first - band.tilt * k)[:, None, None, None]
    found *= untilt
    return series.capped(found, size), rounding * series.capped(untilt, size)
