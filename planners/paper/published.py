"""The numbers printed in section 4 of the paper, digit for digit."""

from typing import NamedTuple

CITATION = (
    'L. Saluzzi, A. Alla and M. Falcone, "Error estimates for a tree structure algorithm solving '
    'finite horizon control problems", arXiv:1812.11194'
)


class Row(NamedTuple):
    """A row of an error table. The errors and orders are text, to keep the printed digits."""

    dt: float
    controls: int
    nodes: int
    seconds: float
    error_2: str
    error_max: str
    order_2: str = ""
    order_max: str = ""


HEAT_BY_STEP = (
    Row(0.1, 100, 94, 0.69, "0.170", "0.184"),
    Row(0.05, 100, 442, 3.03, "0.078", "0.089", "1.12", "1.04"),
    Row(0.025, 100, 3632, 27, "0.039", "0.041", "1.17", "1.22"),
    Row(0.0125, 100, 130767, 1100, "0.0097", "0.013", "2.00", "1.65"),
)
HEAT_NODE_RATIOS = ("", "4.70", "8.51", "34.67")
HEAT_BY_CONTROLS = (
    Row(0.025, 4, 2803, 0.29, "0.173", "0.061"),
    Row(0.025, 7, 3101, 0.55, "0.138", "0.052", "0.33", "0.23"),
    Row(0.025, 13, 3351, 1.02, "0.136", "0.051", "0.02", "0.03"),
    Row(0.025, 25, 3370, 2.03, "0.100", "0.043", "0.44", "0.25"),
    Row(0.025, 49, 3655, 4.26, "0.068", "0.036", "0.55", "0.26"),
)
ADVECTION_2_CONTROLS = (
    Row(0.05, 2, 231, 0.01, "0.1", "0.11"),
    Row(0.025, 2, 861, 0.05, "0.05", "0.054", "0.99", "1.00"),
    Row(0.0125, 2, 3321, 0.17, "0.025", "0.027", "0.99", "0.99"),
    Row(0.00625, 2, 13041, 0.58, "0.014", "0.0154", "0.82", "0.83"),
)
ADVECTION_5_CONTROLS = (
    Row(0.05, 5, 861, 0.12, "0.1", "0.11"),
    Row(0.025, 5, 3321, 0.39, "0.05", "0.054", "1", "1"),
    Row(0.0125, 5, 3041, 1.46, "0.025", "0.027", "0.99", "0.99"),
    Row(0.00625, 5, 51681, 5.7, "0.0142", "0.0154", "0.83", "0.83"),
)
# The final state's (L∞, L²) norms, with two controls at the finest step.
ADVECTION_NORMS = {
    "exact": ("1", "0.707"),
    "uncontrolled": ("0.867", "0.636"),
    "controlled": ("0.953", "0.699"),
}
