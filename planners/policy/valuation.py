"""What the rest of an episode will cost. Nothing here changes what the planner later does."""

from functools import partial

import numpy as np

from planners.core.path import Feedback, replay
from planners.feedback.passes import TRIAL_SEED
from planners.feedback.world import World
from planners.horizon.endings import cut
from planners.policy.episodes import Episode
from planners.policy.library import USUAL, Library
from planners.policy.pilot import Pilot
from planners.policy.policy import Policy
from tsa_gym.arrays import Array

_WORK = 1e8  # spent on an expected value
_REPLANNED = 16  # episodes behind one, if they must plan again as they go


def values(pilot: Pilot, states: Array, steps: list[int], expected: bool) -> list[float]:
    """Each state's cost to go, discounted to its own time."""
    problem, episodes, found = pilot.pipeline.problem, pilot.find(states, steps), []
    for row, (state, n, episode) in enumerate(zip(states, steps, episodes, strict=True)):
        library = pilot.library(row, len(states))
        noisy = library.randomness.matters
        if n == problem.n_steps:
            found.append(float(problem.final_cost(state[None])[0]))
        elif noisy and not expected:  # no tree of expected values need be grown for this
            known = episode.policy if episode else library.kept.get(USUAL) if n == 0 else None
            found.append(_calm(library, known, state, n))
        else:
            policy = pilot.answering(library, episode, state, n, row)[0]
            random = expected and (noisy or library.randomness.plant.has_sensor_noise)
            found.append(
                (partial(_expected, pilot) if random else _calm)(library, policy, state, n)
            )
    return found


def _calm(library: Library, policy: Policy | None, state: Array, n: int) -> float:
    """The cost to go if no noise follows."""
    problem, plan = library.pipeline.problem, library.calm(policy, state, n)
    value = plan.value(state, n, library.pipeline.feedback)
    if plan.basis is not None:
        # What a reduced model leaves out costs about the same under any good controls.
        controls = plan.path.controls[None, n - plan.path.start :]
        value += cut(problem, replay(problem, state, n, controls)[0]).cost
        value -= cut(plan.model, replay(plan.model, plan.reduced(state), n, controls)[0]).cost
    return value


def _expected(pilot: Pilot, library: Library, policy: Policy, state: Array, n: int) -> float:
    """The mean cost of simulated episodes under the planner's own feedback."""
    pipeline, problem, tree = library.pipeline, library.pipeline.problem, policy.tree
    plan, steps = library.calm(policy, state, n), range(n, problem.n_steps)
    noise = library.randomness.along(plan.carry_out(problem, state, steps))
    world = World(problem, pipeline.space, None, noise, state[None], steps)
    count = 2 * int(np.clip(_WORK / (40 * len(steps) * (len(state) + 40)), 64, 4096))
    feedback: Feedback
    if tree and policy.in_tree(state, n) and tree.steps.stop == steps.stop:
        feedback = tree.on_full_states
    elif plan.expires == steps.stop and plan.tree and not (tree or policy.treeless):
        feedback = plan.gains
    else:
        feedback, count = _replanning(pilot, library, policy), _REPLANNED
    return float(world.run(feedback, count, TRIAL_SEED + 1).costs.mean())


def _replanning(pilot: Pilot, library: Library, first: Policy) -> Feedback:
    policies = [first] * _REPLANNED

    def feedback(states: Array, n: int) -> Array:
        controls = []
        for row, state in enumerate(states):
            episode = Episode(policies[row], n - 1, state, None)
            policies[row], plan = pilot.answering(library, episode, state, n, row)
            if plan is not None:
                controls.append(plan.control(state, n, library.pipeline.feedback))
            elif tree := policies[row].tree:
                controls.append(tree.on_full_states(state[None], n)[0])
        return np.array(controls)

    return feedback
