"""One open-loop solve by IPOPT, as in `python scripts/ipopt_peer.py tsa_gym/AllenCahn-v0`."""

import argparse

from planners.bench.peers.ipopt import solve_open_loop

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("env_id")
    try:
        found = solve_open_loop(parser.parse_args().env_id)
    except ValueError as refusal:
        parser.error(str(refusal))
    print(
        f"cost {found.cost:.9g} after {found.iterations} iterations"
        f"{'' if found.converged else ', not converged'}: "
        f"{found.solve_seconds:.3g} s to solve, {found.build_seconds:.3g} s to build"
    )
