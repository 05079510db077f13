import numpy as np
import pytest

import survflow as sf
from survflow.risk import basel_capital, basel_correlation


def test_the_reference_corporate_risk_weight():
    assert round(1250 * basel_capital(0.01, 0.45, 2.5), 2) == 92.32


@pytest.mark.parametrize(
    ("asset_class", "lgd", "weight"),
    [("mortgage", 0.45, 56.40), ("revolving", 0.45, 17.22), ("retail", 0.45, 45.77)],
)
def test_retail_risk_weights_at_one_percent(asset_class, lgd, weight):
    assert round(1250 * basel_capital(0.01, lgd, asset_class=asset_class), 2) == weight


def test_floors_caps_and_limits():
    np.testing.assert_array_equal(basel_capital([0, 1e-4], 0.45), basel_capital(0.0005, 0.45))
    np.testing.assert_array_equal(basel_capital(0.01, 0.45, [0.2, 30]), basel_capital(0.01, 0.45, [1, 5]))
    np.testing.assert_array_equal(basel_capital([0, 1], 0.45, pd_floor=0), 0)
    assert np.all(np.diff(basel_capital(np.geomspace(1e-5, 0.1, 50), 0.45, 1, pd_floor=0)) > 0)
    np.testing.assert_allclose(basel_correlation([0, 1], asset_class="financial"), [0.3, 0.15])
    with pytest.raises(sf.InputError, match="Write 1% as"):
        basel_capital(2, 0.45)
