"""Sizes past which a request is refused, before anything is allocated for it."""

MAX_UNKNOWNS = 1_000_000
MAX_STEPS = 1_000_000  # the observation's float32 clock n/N resolves about eight times as many
MAX_INPUTS = 256
MAX_CONTROLS = 1_000_000  # rows of a finite control set
MAX_DENSE_UNKNOWNS = 3_000  # for what needs full d × d matrices
