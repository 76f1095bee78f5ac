"""Gives each store of a pool its share of a pass, by repeating or leaving out epochs.

An order needs distinct rows. So the second copy of a row in a pass is numbered `row + len(source)`, the third
`row + 2 * len(source)`, and so on. `without_repeats` turns such numbers back into rows.
"""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.core.shared_array import SharedArray
from bidsdl.errors import BidsdlError
from bidsdl.stream.order import PassDraw
from bidsdl.stream.rng import StableRNG

_RNG_KEY = 0x5A4E5
"""Keeps these random numbers apart from those that shuffle the same pass."""
_MIN_BLOCKS = 1000
_MAX_BLOCK_SIZE = 128
"""Epochs are drawn in blocks of consecutive rows, because scattered ones would cost a request each."""


@dataclass(frozen=True)
class Shares:
    """The share of each store in a pass."""

    weights: tuple[float, ...]
    bounds: tuple[int, ...]
    """The first row of each store, followed by the number of rows in the source."""
    n_epochs: int
    """The length of a pass."""
    seed: int

    def draw(self, rows: np.ndarray, pass_index: int) -> np.ndarray:
        """Draw a pass from ascending rows. Return ascending numbers, of which those beyond the source are repeats."""
        by_store = np.split(rows, np.searchsorted(rows, self.bounds[1:-1]))
        # A balance that is drawn anew may leave a small store without rows in one pass.
        weights = [weight if len(own) else 0 for weight, own in zip(self.weights, by_store, strict=True)]
        counts = _apportion(self.n_epochs, weights if any(weights) else [len(own) for own in by_store])
        drawn = []
        for store, (own, count) in enumerate(zip(by_store, counts, strict=True)):
            if count:
                n_copies, n_more = divmod(count, len(own))
                drawn.append((own + self.bounds[-1] * np.arange(n_copies)[:, None]).ravel())
                drawn.append(own[self._sample(len(own), n_more, store, pass_index)] + self.bounds[-1] * n_copies)
        return np.sort(np.concatenate(drawn), kind="stable")

    def _sample(self, size: int, count: int, store: int, pass_index: int) -> np.ndarray:
        """Return `count` of `size` positions. Successive passes use them all, and then start a new random cycle."""
        if not count:
            return np.arange(0)
        cycle, turn = divmod(pass_index, math.ceil(size / count))
        block_size = min(max(count // _MIN_BLOCKS, 1), _MAX_BLOCK_SIZE)
        blocks = StableRNG(self.seed, cycle, _RNG_KEY, store).permutation(math.ceil(size / block_size))
        shuffled = (blocks[:, None] * block_size + np.arange(block_size)).ravel()
        return np.sort(shuffled[shuffled < size].take(turn * count + np.arange(count), mode="wrap"))


class WeightedDraw:
    """The `PassDraw` of a stream with weights. It draws from `rows`, or from what `balance` draws for the pass."""

    def __init__(self, shares: Shares, rows: SharedArray, balance: PassDraw | None) -> None:
        if balance is not None:
            sizes = np.diff(np.searchsorted(balance.rows(0), shares.bounds))
            shares = replace(shares, n_epochs=int(sizes[np.array(shares.weights) > 0].sum()))
        self._shares, self._rows, self._balance = shares, rows, balance

    def __len__(self) -> int:
        return self._shares.n_epochs

    @property
    def settings(self) -> str:
        total = sum(self._shares.weights)
        text = " ".join(f"{weight / total:.12g}" for weight in self._shares.weights)
        return f"weights {text} {'' if self._balance is None else self._balance.settings}"

    def rows(self, pass_index: int) -> np.ndarray:
        rows = self._rows.array if self._balance is None else self._balance.rows(pass_index)
        return self._shares.draw(rows, pass_index)


def without_repeats(
    pieces: list[np.ndarray], avoid: np.ndarray | None, n_rows: int
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Turn the pieces of a schedule, and the rows to avoid, into arguments for the `fetch` of a source of `n_rows`."""
    if all(piece[-1] < n_rows for piece in pieces if len(piece)):
        return pieces, None if avoid is None else avoid[: np.searchsorted(avoid, n_rows)]
    pieces = [
        part % n_rows for piece in pieces for part in np.split(piece, np.flatnonzero(np.diff(piece // n_rows)) + 1)
    ]
    return pieces, None if avoid is None else np.setdiff1d(avoid % n_rows, np.concatenate(pieces))


def make_shares(weights: Any, urls: list[str], bounds: np.ndarray, rows: np.ndarray, seed: int) -> Shares:
    """Check the `weights` of the stores at `urls`. A pass is as long as the `rows` of those whose weight is not 0."""
    values = [] if isinstance(weights, Mapping | Set) else as_list(weights)
    values = [value.item() if hasattr(value, "item") and not np.ndim(value) else value for value in values]
    are_valid = all(isinstance(value, int | float) and 0 <= value < math.inf for value in values)
    if len(values) != len(urls) or not are_valid or not any(values):
        raise BidsdlError(
            f"{option('weights')} must be a list of {pluralize(len(urls), 'number')}, one for each store, that are "
            f"not negative and not all 0. It is {weights!r}."
        )
    sizes = np.diff(np.searchsorted(rows, bounds)).tolist()
    for url, weight, size in zip(urls, values, sizes, strict=True):
        if weight and not size:
            raise BidsdlError(
                f"{url} has the weight {weight}, but none of its epochs is left after split, where, target and "
                "balance. Give it the weight 0, or loosen those."
            )
    n_epochs = sum(size for weight, size in zip(values, sizes, strict=True) if weight)
    return Shares(tuple(map(float, values)), tuple(bounds.tolist()), n_epochs, seed)


def _apportion(total: int, weights: list[Any]) -> list[int]:
    """Divide a whole number in proportion to weights. What is left goes to those with the largest remainders."""
    # Rounding makes [0.1, 0.3] give the same counts as [1, 3].
    exact = [Fraction(f"{weight / sum(weights):.12g}") for weight in weights]
    unit = total / sum(exact)
    counts = [math.floor(weight * unit) for weight in exact]
    by_remainder = sorted(range(len(exact)), key=lambda store: counts[store] - exact[store] * unit)
    for store in by_remainder[: total - sum(counts)]:
        counts[store] += 1
    return counts
