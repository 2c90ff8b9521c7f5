"""Say which amplitudes a pass visits, by linear algebra on the bits of their indices.

Amplitudes never move. After any CNOTs, each wire's bit is a parity of the bits of an amplitude's
index, and flipping the wire is an XOR of the index with a mask. The index gains a bit only when a
rotation leads out of the states reached so far. So the first layer of a circuit builds a product
state at little cost, and a wire that stays at zero takes no memory.
"""

from collections.abc import Iterable
from functools import lru_cache, reduce
from operator import xor

# A mask of an index, and the value that the parity under it must have.
Parity = tuple[int, int]


def is_odd(bits: int) -> int:
    return bits.bit_count() & 1


class Span:
    """The numbers that XORs of ``basis`` make. Bit k of an index stands for ``basis[k]``."""

    def __init__(self, members: Iterable[int] = ()) -> None:
        self.basis: list[int] = []
        # By its highest bit, a number within the span, with its index.
        self._pivots: dict[int, tuple[int, int]] = {}
        for member in members:
            self.add(member)

    def add(self, number: int) -> None:
        rest, index = self._reduced(number)
        if rest:
            self._pivots[rest.bit_length()] = rest, index | 1 << len(self.basis)
            self.basis.append(number)

    def index(self, number: int) -> int | None:
        rest, index = self._reduced(number)
        return None if rest else index

    def parities(self, mask: int) -> int:
        """Return the bits that say which members of the basis are odd under ``mask``."""
        return sum(1 << k for k, member in enumerate(self.basis) if is_odd(mask & member))

    def _reduced(self, number: int) -> tuple[int, int]:
        index = 0
        while number.bit_length() in self._pivots:
            other, its_index = self._pivots[number.bit_length()]
            number, index = number ^ other, index ^ its_index
        return number, index


class Frame:
    """Follows the wires through the CNOTs. The last ``n_encoded`` wires start in any state.

    A *label* is a basis state as it would be without the CNOTs, with bit w for wire w. The labels
    reached so far are a span, and an amplitude's index is that of its label there.
    """

    def __init__(self, n_wires: int, n_encoded: int) -> None:
        # Wire w is the parity of a label under _reads[w], and an XOR with _flips[w] flips it.
        self._reads = [1 << wire for wire in range(n_wires)]
        self._flips = self._reads.copy()
        self._reached = Span(self._reads[::-1][:n_encoded])

    @property
    def n_bits(self) -> int:
        return len(self._reached.basis)

    def cnot(self, control: int, target: int) -> None:
        self._reads[target] ^= self._reads[control]
        self._flips[control] ^= self._flips[target]

    def reach_across(self, wire: int) -> None:
        self._reached.add(self._flips[wire])

    def flipping(self, wires: Iterable[int]) -> int | None:
        """Return the mask that flips ``wires``, or None if that leads out of the states reached."""
        return self._reached.index(reduce(xor, (self._flips[wire] for wire in wires), 0))

    def reading(self, wires: Iterable[int]) -> int:
        """Return the mask under which an index has the parity of ``wires``."""
        return self._reached.parities(reduce(xor, (self._reads[wire] for wire in wires), 0))


@lru_cache(maxsize=2**12)
def solutions(conditions: tuple[Parity, ...], n_bits: int) -> tuple[int, tuple[int, ...]] | None:
    """Return the indices that meet ``conditions``: a start, XORed with any choice of some masks.

    This is Gaussian elimination. Taking the lowest pivot keeps the indices rising, for the cache.
    """
    start, masks = 0, [1 << bit for bit in range(n_bits)]
    for parity, value in conditions:
        is_met = is_odd(start & parity) == value
        pivot = next((mask for mask in masks if is_odd(mask & parity)), None)
        if pivot is None and not is_met:
            return None
        if pivot is not None:
            start ^= 0 if is_met else pivot
            masks = [mask ^ pivot * is_odd(mask & parity) for mask in masks if mask != pivot]
    return start, tuple(masks)
