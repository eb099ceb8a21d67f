import argparse
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from planners.cli import reproduce as command
from planners.paper.experiments import final_norms
from planners.paper.study import run_study
from planners.paper.tables import report

RICCATI_VALUE = 0.008840258


@pytest.fixture(scope="module")
def study():
    return run_study()


def test_advection_node_counts(study):
    assert [run.nodes for run in study.advection_2_controls] == [231, 861, 3321, 13041]
    assert [run.nodes for run in study.advection_5_controls] == [861, 3321, 13041, 51681]


def test_advection_errors_and_norms(study):
    runs = study.advection_2_controls
    errors = [[run.error_max, run.error_2] for run in runs]
    reference = [[0.10864, 0.10175], [0.05426, 0.05051], [0.02731, 0.02534], [0.01541, 0.01426]]
    np.testing.assert_allclose(errors, reference, rtol=0.005)
    norms = final_norms(runs[-1])
    assert norms["uncontrolled"] == pytest.approx((0.867, 0.636), rel=0.005)
    assert norms["controlled"] == pytest.approx((0.953, 0.699), rel=0.005)


def test_heat_node_counts_and_values(study):
    runs = study.heat_by_step
    assert [run.nodes for run in runs] == pytest.approx([94, 445, 3915, 63786], rel=0.1)
    values = [run.values[0] for run in runs]
    assert values == pytest.approx([0.010653, 0.009773, 0.009329, 0.009083], rel=0.01)
    nodes = [run.nodes for run in study.heat_by_controls]
    assert nodes == pytest.approx([2880, 3133, 3467, 3404, 3750], rel=0.1)


def test_heat_converges_to_riccati_at_first_order(study):
    runs = study.heat_by_step
    errors = [[run.values[0] - RICCATI_VALUE, run.error_2, run.error_max] for run in runs]
    orders = np.polyfit(np.log([run.problem.dt for run in runs]), np.log(errors), 1)[0]
    np.testing.assert_allclose(orders, 1, atol=0.1)


def test_the_documented_advection_tables_are_current(study):
    # The heat tables may move with a platform's rounding, so the tests above bound them instead.
    page = (Path(__file__).parents[2] / "docs" / "reproduction.md").read_text(encoding="utf-8")
    text = report(study, timings=False)
    assert text[text.index("## Table 3") :] in page


def test_the_command_writes_five_tables_and_three_figures(tmp_path, capsys):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    assert command.run(parser.parse_args(["--quick", "--out", str(tmp_path / "new")])) == 0
    text = (tmp_path / "new" / "tables.md").read_text(encoding="utf-8")
    assert text in capsys.readouterr().out
    assert text.count("## Table") == 5
    assert "231 / 231" in text
    assert "not comparable" in text
    pictures = [imread(path) for path in (tmp_path / "new").glob("*.png")]
    assert len(pictures) == 3
    assert all(picture.std() > 0.05 for picture in pictures)
