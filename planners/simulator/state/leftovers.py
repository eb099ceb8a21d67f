"""Find which of the things that MuJoCo derived in one step the environment reads in the next.

They are a substep older than the state, so they cannot be computed again from it.
"""

import numpy as np

from planners.simulator.state.anatomy import Address, fetch
from planners.simulator.state.physics import derived_fields
from planners.simulator.state.trials import Trials


def fields_read(trials: Trials, address: Address) -> list[str]:
    """The fields of the data there that the samples' steps need."""
    live = fetch(trials.twin.env, address)

    def can_spoil(fields: list[str]) -> bool:
        """Whether steps come out the same with these fields as they were at other moments."""
        for sample in trials.samples:
            for other in trials.other_moments(sample):
                trials.restore(sample)
                for name in fields:
                    field, stale = getattr(live, name), getattr(other.data[address], name)
                    # One that no run has changed, such as a touch sensor's, may yet be read.
                    field[...] = stale + np.array_equal(stale, field)
                if trials.retake(sample) != set():
                    return False
        return True

    def needed(fields: list[str]) -> list[str]:
        """By bisection, since there are many and a step reads few."""
        if can_spoil(fields):
            return []
        half = len(fields) // 2
        return needed(fields[:half]) + needed(fields[half:]) if half else fields

    return needed(derived_fields(live))
