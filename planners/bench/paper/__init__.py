"""The tables and figures of the paper that the method comes from."""
