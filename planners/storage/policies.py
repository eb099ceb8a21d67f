"""A planner's policies and episodes as a header's entries and named arrays, and back."""

from typing import Any

from planners.feedback.noise import Noise
from planners.feedback.value_tree import ValueTree
from planners.planning.check import Report
from planners.policy.episodes import Episode
from planners.policy.inherited import Inherited
from planners.policy.library import Library
from planners.policy.pilot import Pilot
from planners.policy.policy import Policy
from planners.storage.archive import Arrays, check_axes, group, grouped
from planners.storage.plans import plan_arrays, plan_from
from planners.storage.trees import tree_arrays, tree_from

Header = dict[str, Any]


def pilot_parts(pilot: Pilot) -> tuple[Header, Arrays]:
    """Policies share their plans and trees, so each of those is stored once, under a number."""
    libraries, old = list(dict.fromkeys(pilot.libraries)), pilot.inherited
    policies: dict[Policy, int] = {}
    plans: dict[Any, int] = {}
    trees: dict[Any, int] = {}

    def number(part: Any, known: dict[Any, int]) -> int | None:
        return None if part is None else known.setdefault(part, len(known))

    header: Header = {"batch": pilot.episodes.size, "inherited": None}
    arrays: Arrays = {}
    header["libraries"] = [
        {
            "noise": library.randomness.key,
            "kept": [
                [n, state.hex(), number(p, policies)] for (n, state), p in library.kept.items()
            ],
        }
        for library in libraries
    ]
    episodes = [(row, each) for row, known in pilot.episodes.rows.items() for each in known]
    header["episodes"] = [
        [
            row,
            pilot.library(row, pilot.episodes.size).randomness.key,
            e.n,
            e.turn,
            number(e.policy, policies),
        ]
        for row, e in episodes
    ]
    for i, (_, episode) in enumerate(episodes):
        arrays |= {f"episode{i}/state": episode.state.astype(float)}
        arrays |= {f"episode{i}/control": episode.taken()}
    if old is not None:
        header["inherited"] = {
            "trees": [number(policy.tree, trees) for policy in old.trees],
            "plans": [number(policy.plan, plans) for policy in old.plans],
            "rows": [[row, old.plans.index(policy)] for row, policy in old.rows.items()],
        }
    header["policies"] = [
        [number(p.plan, plans), number(p.tree, trees), p.report, p.risk_warning, p.treeless]
        for p in policies
    ]
    arrays |= {f"policy{i}/roots": p.roots for p, i in policies.items() if p.roots is not None}
    arrays |= grouped({f"plan{i}": plan_arrays(plan) for plan, i in plans.items()})
    return header, arrays | grouped({f"tree{i}": tree_arrays(tree) for tree, i in trees.items()})


class Reader:
    """Makes each stored part once. Bad arrays raise KeyError or ValueError."""

    def __init__(self, header: Header, arrays: Arrays, pilot: Pilot) -> None:
        self._header, self._arrays, self._pilot = header, arrays, pilot
        self._made: dict[str, Any] = {}

    def restore(self) -> None:
        """Put into the pilot the policies of every noise that it shares with the file."""
        header, pilot = self._header, self._pilot
        libraries = {library.randomness.key: library for library in pilot.libraries}
        for stored in header["libraries"]:
            if library := libraries.get(stored["noise"]):
                for n, state, i in stored["kept"]:
                    library.kept[int(n), bytes.fromhex(state)] = self._policy(i, library)
        usual = [i for each in header["libraries"] for n, state, i in each["kept"] if not state]
        for library in libraries.values():
            if usual and not library.kept and header["policies"][usual[0]][1] is not None:
                plan, _, report = header["policies"][usual[0]][:3]
                library.loaded = Policy(self._plan(plan), None, Report(*report))
        pilot.episodes.size, problem = int(header["batch"]), pilot.pipeline.problem
        for i, (row, key, n, turn, number) in enumerate(header["episodes"]):
            parts, sizes = group(self._arrays, f"episode{i}"), {"d": problem.state_dim}
            check_axes(parts, {"state": "d", "control": "m"}, sizes | {"m": problem.control_dim})
            known = number is not None and key in libraries
            policy = self._policy(number, libraries[key]) if known else None
            episode = Episode(policy, int(n), parts["state"], parts["control"], int(turn))
            pilot.episodes.rows.setdefault(int(row), []).append(episode)
        if (old := header["inherited"]) and all(
            e["noise"] in libraries for e in header["libraries"]
        ):
            self.inherit(old["trees"], old["plans"], old["rows"])

    def inherit(self, trees: Any, plans: Any, rows: list[list[int]]) -> None:
        """Give the pilot plans and trees that answer wherever they cover."""
        alone = [Policy(self._plan(i), treeless=not trees) for i in plans]
        grown = [Policy(None, self._tree(i, Noise())) for i in trees]
        if alone or grown:
            self._pilot.inherited = Inherited(grown, alone, {row: alone[i] for row, i in rows})

    def _policy(self, i: int, library: Library) -> Policy:
        if (name := f"policy{i}") not in self._made:
            plan, tree, report, warning, treeless = self._header["policies"][i]
            noise, roots = Noise(library.randomness.plant.noise), group(self._arrays, name)
            check_axes(roots, {"roots": "k d"}, {"d": library.pipeline.problem.state_dim})
            self._made[name] = Policy(
                None if plan is None else self._plan(plan),
                None if tree is None else self._tree(tree, noise),
                Report(*report), warning, bool(treeless), roots.get("roots"),
            )  # fmt: skip
        return self._made[name]

    def _plan(self, i: int) -> Any:
        if (name := f"plan{i}") not in self._made:
            self._made[name] = plan_from(group(self._arrays, name), self._pilot.pipeline)
        return self._made[name]

    def _tree(self, i: int, noise: Noise) -> ValueTree:
        if (name := f"tree{i}") not in self._made:
            self._made[name] = tree_from(group(self._arrays, name), self._pilot.pipeline, noise)
        return self._made[name]
