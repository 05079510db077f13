import numpy as np

import survflow as sf
from survflow.core._steps import CERTAIN, Steps


def test_sampled_risk_is_the_share_that_outlasts_each_row():
    # Row 0 ends at 1 or 3 with even odds, row 1 always at 2, and row 2 always at 4.
    curves = np.array(
        [[np.log(2), np.log(2), CERTAIN, CERTAIN], [0, CERTAIN, CERTAIN, CERTAIN], [0, 0, 0, CERTAIN]]
    )
    risk = sf.metrics.sampled_risk(Steps.of(np.arange(1.0, 5), curves, 4.0), n=4000)
    np.testing.assert_allclose(risk, [2 / 3, 2 / 3, 1 / 6], atol=0.01)
