"""The named blocks of a system's state."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """`sizes` of the blocks in order. Blocks differ in scale, so compression weighs them apart.

    The Gramians' rows in the block `balanced` give the basis, which `copies` blocks share.
    """

    sizes: Mapping[str, int]
    balanced: str
    copies: int = 1

    @property
    def blocks(self) -> tuple[slice, ...]:
        """The rows of each block that has any."""
        return tuple(self.rows(name) for name, size in self.sizes.items() if size)

    def rows(self, name: str) -> slice:
        ends = dict(zip(self.sizes, itertools.accumulate(self.sizes.values()), strict=True))
        return slice(ends[name] - self.sizes[name], ends[name])
