"""Tell parameters that have changed from a model that no values make right."""

from typing import NamedTuple

_PROBATION = 24  # steps after a fresh start in which poor fits count against the model
_UNLIKELY = 3.0  # of the median misfit: one reading's passes it by chance once in 3,000 steps


class Misfits(NamedTuple):
    """The latest steps' squared innovations, for each degree of freedom, since a fresh start.

    When readings contradict a fit, the parameters may have changed, and the fit starts afresh. If
    that does not help, the errors are larger than stated, and are from then on taken as found.
    """

    latest: tuple[float, ...] = (1.0,) * 9
    probation: int = 0

    @property
    def tolerance(self) -> float:
        """1 while the stated variances can be believed, and else a generous factor on them."""
        median = sorted(self.latest)[len(self.latest) // 2]
        return _UNLIKELY * median if median > _UNLIKELY else 1.0

    def then(self, misfit: float) -> "Misfits":
        """After one more step."""
        if self.tolerance > 1:
            return Misfits((*self.latest[1:], misfit), _PROBATION)
        return Misfits((*self.latest[1:], misfit), self.probation - 1) if self.probation else self

    def restarted(self, misfit: float) -> "Misfits":
        """After a fresh start, which takes two steps of about this misfit to bring on."""
        latest = (*self.latest[2:], misfit, misfit) if self.probation else Misfits().latest
        return Misfits(latest, _PROBATION)
