"""How hard the search looks, and with which schedules.

`examples/benchmarks/ablation.py` measures what each setting is worth.
"""

from dataclasses import dataclass
from typing import NamedTuple


class HalvingRound(NamedTuple):
    """Rough iterations at one penalty level, and the share of the starts that go on after them.

    At level 1 a step is about as long as the utility's curvature allows. A lower level overshoots,
    and so leaves shallow basins. A higher one stays near, and tells close minima apart.
    """

    level: float
    iterations: int
    kept: float = 1.0
    linearised: bool = False


Schedule = tuple[HalvingRound, ...]


def _linearised(level: float, iterations: int, kept: float = 1.0) -> HalvingRound:
    return HalvingRound(level, iterations, kept, linearised=True)


@dataclass(frozen=True)
class SearchSettings:
    """The search's choices. Work is counted in solves times the problem's coefficients."""

    generation: int = 16
    """The starts that race together. It is halved where outcomes have variables of their own."""
    finalists: int = 3
    """The most starts of a generation that are finished."""
    rival: float = 0.02
    """Another basin rivals the best if it comes within this share of the utility's size."""
    flips: int = 8
    """The outcomes that are tried alone across the reference point, for each such basin."""
    crossover: bool = True
    """Whether minima are recombined, where outcomes have variables of their own."""
    work: tuple[int, int] = (50_000, 300_000)
    """The work that is too little to save, and the most that the default search spends on moves."""
    shared_schedules: tuple[Schedule, ...] = (
        (_linearised(0.7, 4, 0.5), _linearised(1.5, 4, 0.5), HalvingRound(4, 3)),
        (_linearised(1.5, 3, 0.75), _linearised(5, 4, 0.5), _linearised(15, 4)),
        (HalvingRound(0.3, 4), HalvingRound(3, 4)),
    )
    """Generations take turns with these where the outcomes share variables, as scenarios do.

    Such outcomes are many and seldom tied, so most iterations can be linearised.
    """
    own_schedules: tuple[Schedule, ...] = (
        (HalvingRound(1, 4, 0.5), HalvingRound(1, 4)),
        (HalvingRound(0.3, 4, 0.5), HalvingRound(1, 4)),
    )
    """The same where each outcome has variables of its own, as a period does."""

    def schedules(self, shared: bool) -> tuple[Schedule, ...]:
        """Return the schedules for outcomes that share their variables, or that do not."""
        return self.shared_schedules if shared else self.own_schedules
