"""Which fronts some patches need, and how often, so that each is kept just until its last use.

All patches follow the subdomains' one bisection tree. What the elimination leaves of a patch's subdomains in
one branch then depends on those alone, and neighbouring patches share it.
"""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Iterable

import numpy as np

from ..decomposition.bisection import Tree

LARGE = 8  # A piece counts as large from this fraction of the largest patch.


def cache_capacity(patch_bytes: float) -> float:
    """The most bytes of fronts to keep for reuse, given those of the largest patch's blocks, unpacked."""
    return max(2**24, 12 * patch_bytes)


class Piece:
    """The subdomains, from `first` to `last`, that a patch has in the branch of the tree at `node`.

    Attributes:
        users: The numbers of the patches that it is part of. A small piece has many, and lists none.
    """

    __slots__ = ("first", "halves", "last", "node", "size", "users", "uses", "was_built")

    def __init__(self, members: tuple[int, ...], node: int, halves: tuple["Piece", ...]) -> None:
        self.first, self.last, self.node, self.halves = members[0], members[-1], node, halves
        self.size, self.uses, self.was_built = len(members), 0, False
        self.users: list[int] = []


def plan(tree: Tree, patches: Iterable[np.ndarray]) -> list[Piece]:
    """Each patch as a piece. Equal pieces are one object, which counts the pieces that are made from it."""
    lefts, stops = tree.left.tolist(), tree.stop.tolist()
    known: dict[tuple[int, ...], Piece] = {}

    def split(members: tuple[int, ...], node: int) -> Piece:
        while len(members) > 1:
            left = lefts[node]
            cut = bisect_left(members, stops[left])
            if 0 < cut < len(members):
                return Piece(members, node, (use(members[:cut], left), use(members[cut:], node - 1)))
            node = left if cut else node - 1
        return Piece(members, node, ())

    def use(members: tuple[int, ...], node: int) -> Piece:
        piece = known.get(members) or known.setdefault(members, split(members, node))
        piece.uses += 1
        return piece

    pieces = [split(tuple(patch.tolist()), len(lefts) - 1) for patch in patches]
    known.clear()  # The two functions refer to each other, and would hold it until a garbage collection.
    large = max(2, max(piece.size for piece in pieces) // LARGE)
    for number, piece in enumerate(pieces):
        pending = [*piece.halves]
        while pending:
            if (part := pending.pop()).size >= large:
                part.users.append(number)
                pending += part.halves
    return pieces


class Cache[T]:
    """What is built for the pieces. Past its capacity it drops the oldest, which is then built again."""

    def __init__(self, capacity: float) -> None:
        self._kept: OrderedDict[Piece, tuple[T, int]] = OrderedDict()
        self._free = capacity

    def take(self, piece: Piece, build: Callable[[Piece], tuple[T, int]]) -> T:
        """One planned use of a piece. `build` takes its halves, and returns the result with its bytes."""
        piece.uses -= 1
        if entry := self._kept.pop(piece, None):
            self._free += entry[1]
        else:
            for half in piece.halves if piece.was_built else ():
                half.uses += 1
            entry, piece.was_built = build(piece), True
        if piece.uses > 0:
            self._kept[piece] = entry
            self._free -= entry[1]
            while self._free < 0:
                self._free += self._kept.popitem(last=False)[1][1]
        return entry[0]
