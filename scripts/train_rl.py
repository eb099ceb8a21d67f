"""Train RL agents ahead of time, for `tsa-gym compare --agents DIR` with the same options."""

import argparse
from contextlib import closing
from pathlib import Path

from tsa_gym_command import starting_up

with starting_up():
    from planners.bench.comparison import make_executor
    from planners.bench.jobs import Failure
    from planners.bench.rl.agents import AGENTS, checked_budget, obtain, trainings
    from planners.bench.scenarios import read_cases, read_names
    from planners.bench.store import Store
    from planners.cli.main import without_traceback
    from planners.cli.options import add_sweep_arguments, case_arguments
    from tsa_gym import checks


def train(args: argparse.Namespace) -> int:
    """Train the agents that the folder lacks, and list them all. The status is 1 if any failed."""
    checked_budget(args.training_seeds, args.train_steps)
    names = read_names("algorithm", args.algorithms)
    algorithms = [checks.choice("algorithm", name, AGENTS) for name in names]
    wanted = [
        (case.scenario, training)
        for case in read_cases(**case_arguments(args))
        for algorithm in algorithms
        for training in trainings(case.plant, algorithm, args.training_seeds, args.train_steps)
    ]
    if not wanted:
        raise ValueError(
            "dqn needs discrete actions, sac and td3 continuous ones, and tsa-learned the whole "
            "state. Use ppo."
        )
    with closing(make_executor(args.jobs, args.scheduler, args.worker_timeout)) as executor:
        store = Store(args.agents, executor, args.fresh)
        outcomes = obtain([training for _, training in wanted], store)
    for scenario, training in wanted:
        outcome = outcomes[training]
        result = (
            outcome.message if isinstance(outcome, Failure) else args.agents / training.file_name
        )
        print(f"{training.setup.name}, {scenario}: {result}")
    return int(any(isinstance(outcome, Failure) for outcome in outcomes.values()))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--algorithms", default="ppo", metavar="A,B", help=f"of {', '.join(AGENTS)}")
    add("--agents", type=Path, default="results/agents", metavar="DIR", help="default: %(default)s")
    add_sweep_arguments(parser)
    return without_traceback(train, parser.parse_args(argv))


if __name__ == "__main__":
    raise SystemExit(main())
