"""Other people's optimisers, as references for the benchmarks."""
