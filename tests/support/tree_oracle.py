"""The published algorithm in plain Python: slow, and short enough to check by eye."""

import itertools

import numpy as np


def oracle(problem, controls, tolerance, share_levels=False):
    """(V_0, the nodes born at each level), comparing each child with every node kept."""
    dt, n_steps = problem.dt, problem.n_steps
    nodes, born, edges = [problem.initial_state], [[0]], {}
    for n in range(n_steps):
        born.append([])
        first = 0 if share_levels else len(nodes)
        kept = np.array(nodes[first:]).reshape(-1, problem.state_dim)
        for parent in born[n]:
            edges[parent] = []
            for u in controls:
                child = problem.step(nodes[parent][None], u[None], n * dt)[0]
                cost = dt * problem.running_cost(nodes[parent][None], u[None], n * dt)[0]
                distances = np.linalg.norm(kept - child, axis=1)
                if distances.size and distances.min() <= tolerance:
                    # Distances equal up to rounding are a tie, which the earlier node wins.
                    target = first + np.argmax(distances <= distances.min() * (1 + 5e-10))
                else:
                    target = len(nodes)
                    nodes.append(child)
                    born[-1].append(target)
                    kept = np.vstack([kept, child])
                edges[parent].append((cost, target))
    values = dict(enumerate(problem.terminal_cost(np.array(nodes))))
    discount = np.exp(-problem.discount * dt)
    for n in reversed(range(n_steps)):
        level = itertools.chain(*born[: n + 1]) if share_levels else born[n]
        values = {i: min(c + discount * values[j] for c, j in edges[i]) for i in level}
    return values[0], [np.array([nodes[i] for i in level]) for level in born]
