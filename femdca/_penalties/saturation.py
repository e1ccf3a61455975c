"""The best schedule of a place where bounds cut it off.

For a pull s it is v = clip(s/λ), with one λ. As λ falls, one slot after the other meets its bound;
in between, r² = A + Q/λ² and s·v = P + Q/λ. The gain h = s·v − α/2 r² − βr^q may have several
maxima along that path.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices, Mask

_PROBES = 8  # further points of the path, since a long piece may hide a maximum
_ROOT_STEPS = 60
_HALVINGS = 60
_TOLERANCE = 1e-11  # of a bound on the gain, as a share of s·v
_TINY = 1e-100


class _Pieces(NamedTuple):
    place: Indices
    a: Floats
    p: Floats
    q: Floats
    beta: Floats

    def where(self, kept: Mask | Indices) -> "_Pieces":
        return _Pieces(*(each[kept] for each in self))  # type: ignore[arg-type]


class _Point(NamedTuple):
    square: Floats  # r²
    pulled: Floats  # s·v
    price: Floats  # βr^q
    gain: Floats


@dataclass(frozen=True)
class Path:
    """From where the first slot meets its bound down to λ = α, in pieces from `high` to `low`."""

    alpha: float
    power: float  # q
    places: int
    pieces: _Pieces
    high: Floats
    low: Floats

    @classmethod
    def of(cls, size: Floats, cap: Floats, alpha: float, beta: Floats, power: float) -> "Path":
        """`size` is |s|, and `cap` the bound on that side, with a column for each place."""
        cap = np.where((size > 0) & (cap < np.inf), cap, 0.0).T
        size, floor = size.T, max(alpha, _TINY)
        ratios = np.divide(size, cap, out=np.zeros_like(cap), where=cap > 0)
        if 0 < power < 1:
            first = ratios.max(axis=1, keepdims=True)
            last = alpha or np.where(ratios > 0, ratios, np.inf).min(axis=1, keepdims=True)
            probes = first * np.minimum(last / first, 1) ** np.linspace(0, 1, _PROBES + 2)[1:-1]
            ratios = np.hstack([ratios, probes])
            size, cap = (np.hstack([each, 0 * probes]) for each in (size, cap))
        order = np.argsort(-ratios, axis=1)
        ratios, size, cap = (np.take_along_axis(each, order, 1) for each in (ratios, size, cap))
        a, p, q = np.cumsum(cap**2, axis=1), np.cumsum(size * cap, axis=1), np.zeros_like(size)
        q[:, :-1] = np.cumsum(size[:, :0:-1] ** 2, axis=1)[:, ::-1]
        low = np.maximum(np.column_stack([ratios[:, 1:], np.zeros(len(size))]), floor)
        kept = ratios > low
        place = np.nonzero(kept)[0]
        pieces = _Pieces(place, a[kept], p[kept], q[kept], beta[place])
        return cls(alpha, power, len(size), pieces, ratios[kept], low[kept])

    def best(self, proximal: float) -> tuple[Floats, Floats]:
        """λ and the share θ that is on, for the most of θh − proximal/2 θ²r²."""

        def share(at: _Point) -> Floats:
            return np.clip(at.gain / (proximal * at.square), 0.0, 1.0)

        def rise(pieces: _Pieces, scale: Floats) -> Floats:
            at = self._at(pieces, scale)
            return scale - self.alpha - self.power * at.price / at.square - proximal * share(at)

        above, below = rise(self.pieces, self.high), rise(self.pieces, self.low)
        # Rounding may hide a change of sign at the start of a path, or at a joint.
        is_first = np.diff(self.pieces.place, prepend=-1) > 0
        peaks = np.flatnonzero(((above > 0) | is_first | np.roll(below > 0, 1)) & (below <= 0))
        pieces, high, low = self.pieces.where(peaks), self.high[peaks], self.low[peaks]
        above, below, side = np.maximum(above[peaks], 0.0), below[peaks], np.zeros(len(peaks))
        scale = high
        for _ in range(_ROOT_STEPS):
            # Regula falsi, with the Illinois rule.
            scale = low + (high - low) * (-below / np.maximum(above - below, _TINY))
            off = rise(pieces, scale)
            if np.all((np.abs(off) <= 1e-13 * scale) | (high - low <= 1e-13 * high) | (above == 0)):
                break
            is_high, before = off > 0, side
            side = np.where(is_high, 1.0, -1.0)
            kept = np.where(side == before, 0.5, 1.0)
            high, above = np.where(is_high, scale, high), np.where(is_high, off, kept * above)
            low, below = np.where(is_high, low, scale), np.where(is_high, kept * below, off)
        at = self._at(pieces, scale)
        theta = share(at)
        order = np.argsort(theta * (at.gain - proximal / 2 * theta * at.square))
        scales, shares = np.ones(self.places), np.zeros(self.places)
        # Of several values for one place the last stays, which is the best.
        scales[pieces.place[order]], shares[pieces.place[order]] = scale[order], theta[order]
        return scales, shares

    def greatest_gain(self) -> Floats:
        """From above, by halving the pieces: in r, s·v − α/2 r² and βr^q are both concave."""
        pieces, high, low = self.pieces, self.high, self.low
        best, ceiling = np.zeros(self.places), np.zeros(self.places)
        for halving in range(_HALVINGS, -1, -1):
            first, last = self._at(pieces, high), self._at(pieces, low)
            ends = np.maximum(first.gain, last.gain)
            np.maximum.at(best, pieces.place, ends)
            near, far = np.sqrt(first.square), np.sqrt(last.square)
            width = np.maximum(far - near, _TINY)
            chord = (last.price - first.price) / width
            rising, falling = (high - self.alpha) * near - chord, (low - self.alpha) * far - chord
            is_peaked = (rising > 0) & (falling < 0)
            reach = last.gain - first.gain - falling * width
            reach = np.clip(reach / np.where(is_peaked, rising - falling, 1.0), 0.0, width)
            bound = np.where(is_peaked, np.maximum(first.gain + rising * reach, ends), ends)
            is_open = (bound > best[pieces.place] + _TOLERANCE * last.pulled) & (halving > 0)
            np.maximum.at(ceiling, pieces.place[~is_open], bound[~is_open])
            if not len(kept := np.flatnonzero(is_open)):
                break
            pieces, middle = pieces.where(np.tile(kept, 2)), np.sqrt(high[kept] * low[kept])
            high, low = np.append(high[kept], middle), np.append(middle, low[kept])
        return np.maximum(best, ceiling)

    def _at(self, pieces: _Pieces, scale: Floats) -> _Point:
        free = pieces.q / scale
        square, pulled = pieces.a + free / scale, pieces.p + free
        price = pieces.beta * square ** (self.power / 2)
        return _Point(square, pulled, price, pulled - self.alpha / 2 * square - price)
