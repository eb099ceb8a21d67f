"""Refuse a plan that would not fit in memory, before any of it is allocated."""

from planners.tree.errors import TreeTooLargeError
from planners.tree.planning import PlanMaker
from planners.tree.search import default_width


def check_plan_size(maker: PlanMaker, memory_limit: float) -> None:
    """Raise `TreeTooLargeError` if an estimate of one plan's arrays passes the limit."""
    problem, members = maker.problem, maker.space.members
    depth = min(maker.lookahead or problem.n_steps, problem.n_steps)
    width = maker.width or default_width(maker.space)
    size, inputs = problem.state_dim, problem.control_dim
    rank = min(size, 32)
    fan = (
        len(maker.controls)
        if maker.controls is not None
        else 9
        if members is None
        else min(len(members), 32)
    )
    stepped = rank if problem.is_linear_quadratic or maker.reduce else size
    level = 4 * width * fan * (stepped + inputs)
    per_step = width * (inputs + 1) + 6 * (rank + inputs) ** 2 + 64 * stepped + 4 * size
    needed = 8.0 * (level + depth * per_step)
    if needed > memory_limit:
        raise TreeTooLargeError(
            f"A plan of {depth:,} steps at width {width:,} on {size:,} unknowns needs about "
            f"{needed:.2g} bytes, above memory_limit={memory_limit:.2g}. Set lookahead, lower "
            "width or controls, or raise memory_limit."
        )
