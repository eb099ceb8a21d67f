"""The cases of a sweep, gathered by the keyword that varies."""

import json
from typing import Any, NamedTuple

from planners.bench.results import CaseResult, assignments


class Series(NamedTuple):
    """One environment in one scenario along one keyword. `held` has the other swept keywords."""

    environment: str
    scenario: str
    keyword: str
    held: dict[str, Any]
    cases: list[CaseResult]

    @property
    def values(self) -> list[Any]:
        """The keyword's, in the order given."""
        return [case.swept[self.keyword] for case in self.cases]

    @property
    def title(self) -> str:
        """All that its cases share."""
        shared = ", ".join([self.environment, self.scenario, *assignments(self.held)])
        return f"{shared}: cost against {self.keyword}"


def series(cases: list[CaseResult]) -> list[Series]:
    """Every line of two or more cases through the swept values."""
    found: dict[str, Series] = {}
    for case in cases:
        for keyword in case.swept:
            held = {name: value for name, value in case.swept.items() if name != keyword}
            key = case.environment, case.scenario, keyword, held
            found.setdefault(json.dumps(key), Series(*key, [])).cases.append(case)
    return [each for each in found.values() if len(each.cases) > 1]
