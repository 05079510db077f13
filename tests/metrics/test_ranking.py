import numpy as np

import survflow as sf


def test_sampled_risk_is_the_share_that_outlasts_each_row():
    # Row 0 ends at 1 or 3 with even odds, row 1 always at 2, and row 2 always at 4.
    curves = sf.step_distribution([1, 2, 3, 4], [[0.5, 0.5, 0, 0], [1, 0, 0, 0], [1, 1, 1, 0]])
    risk = sf.metrics.sampled_risk(curves, n=4000)
    np.testing.assert_allclose(risk, [2 / 3, 2 / 3, 1 / 6], atol=0.01)
