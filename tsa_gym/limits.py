"""Sizes past which a request is refused, before anything is allocated for it."""

MAX_UNKNOWNS = 1_000_000
MAX_STEPS = 1_000_000  # the observation's float32 clock n/N resolves about eight times as many
MAX_SUBSTEPS = 10_000
MAX_INPUTS = 256
MAX_CONTROLS = 1_000_000  # rows of a finite control set
MAX_DENSE_UNKNOWNS = 3_000  # for what needs full d × d matrices
MAX_NEWTON_UNKNOWNS = 20_000  # finding which unknowns an opaque f couples takes d² operations
MAX_BATCH_ENTRIES = 100_000_000  # in all the states of a vector environment
