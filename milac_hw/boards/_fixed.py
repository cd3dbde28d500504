"""A network that is never set, such as cables, a lens or a fixed beamformer."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, cast

import attrs

from milac_hw._arrays import Array, transpose
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.boards._specimen import CodeLevelSpecimen, Flaws, Specimen
from milac_hw.files._touchstone import Touchstone
from milac_hw.tuning._synthesis import Synthesis, Tuning


@attrs.frozen(eq=False, slots=False)
class FixedModel(BoardKind):
    """It has no cells, so its only configuration is empty. It need not be reciprocal."""

    file: Touchstone

    reciprocal: ClassVar[bool] = False

    @property
    def encoding(self) -> Encoding:
        return Codes(self.topology, max_code=0)

    @functools.cached_property
    def _at(self) -> Callable[[float], Array]:
        return functools.lru_cache(64)(self.file.at)

    def scattering(self, configuration: Any) -> Array:
        return self._at(self.frequency_hz)

    def off_carrier(self, configuration: Any, frequency_hz: float) -> Array | None:
        try:
            return self._at(frequency_hz)
        except InputError:
            return None

    @property
    def solve_operations(self) -> int:
        return 0

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        return attrs.evolve(self.assess(self.encoding.safe(), target, tuning), advice=None)

    def for_uplink(self) -> "FixedModel":
        return attrs.evolve(self, file=attrs.evolve(self.file, s=transpose(self.file.s)))

    def build(self, flaws: Flaws) -> Specimen:
        return _FixedSpecimen(self, flaws)

    def pack(self) -> Packed:
        description, arrays = super().pack()
        return description | {"kind": "fixed"}, arrays | {"frequencies_hz": self.file.frequency_hz, "s": self.file.s}


class _FixedSpecimen(CodeLevelSpecimen):
    def _bare(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        return cast(FixedModel, self._model).scattering_at(configuration, frequency_hz - self.frequency_hz)


def is_fixed(model: BoardKind) -> bool:
    """Whether it is never sent anything, so that a bench has no board for it."""
    return model.encoding.max_code == 0
