"""The base of sketches that only compare their values: numbers, or times of one kind."""

from abc import abstractmethod
from typing import Any, Self

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array
from mergeable.core.errors import combining
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.ordinals import Ordinals, Scale
from mergeable.protocol.sketch import Sketch


class OfOrdinals(Sketch):
    """Holds values as codes on one scale, which widens when, say, floats follow integers."""

    _takes = Takes.ORDINALS
    _scale = Scale()

    @abstractmethod
    def _held(self) -> Array:
        """Some of the codes that are held, the smallest and the largest among them."""

    @abstractmethod
    def _convert(self, wider: Scale) -> None:
        """Put every code that is held on a wider scale."""

    def _check(self, block: Block) -> None:
        self._joined(block.ordinals())

    def _check_other(self, other: Self) -> None:
        with combining(type(self).__name__):
            self._joined(Ordinals(other._held(), other._scale))

    def _awaits_type(self) -> bool:
        return not self._scale.kind

    def _joined(self, values: Ordinals) -> Scale:
        return Ordinals(self._held(), self._scale).join(values)

    def _codes(self, block: Block) -> Array:
        """A block's values, on a scale that this sketch is then on too."""
        self._rescale(self._joined(block.ordinals()))
        return block.ordinals().on(self._scale)

    def _aligned(self, other: Self) -> Self:
        """Another sketch, or a copy of it, on a scale that this sketch is then on too."""
        self._rescale(self._joined(Ordinals(other._held(), other._scale)))
        if other._scale != self._scale:
            other = other.copy()
            other._rescale(self._scale)
        return other

    def _rescale(self, wider: Scale) -> None:
        if wider != self._scale:
            self._convert(wider)
            self._scale = wider

    def _dump(self) -> dict[str, Any]:
        return {"scale": self._scale.dump()}

    def _load(self, state: Fields) -> None:
        """A subclass calls this last, once its codes are loaded."""
        self._scale, held = Scale.load(state.child("scale")), self._held()
        fitting = self._scale.holds(held.min(), held.max()) if len(held) else self._scale == Scale()
        state.require(fitting, "a value is outside its scale")
