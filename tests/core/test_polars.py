import numpy as np
import pytest

import survflow as sf

pl = pytest.importorskip("polars")

TABLE = pl.DataFrame({"x": [0.3, 1.2, 0.7, 0.1, 0.9, 0.4], "grade": list("abbaab")})
y = sf.outcome(pl.Series([3, 1, 5, 2, 6, 4]), True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", [TABLE, TABLE.lazy()], ids=["eager", "lazy"])
def test_a_polars_table_is_read_as_the_pandas_one(table):
    expected = sf.hazards.Weibull().fit(TABLE.to_pandas(), y).predict(TABLE.to_pandas())
    model = sf.hazards.Weibull().fit(table, y)
    np.testing.assert_array_equal(model.predict(table.select("grade", "x")), expected)
    assert model.feature_names_in_.tolist() == ["x", "grade"]
