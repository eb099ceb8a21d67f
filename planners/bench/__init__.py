"""Rollouts, comparisons, reports and the `tsa-gym` command."""
