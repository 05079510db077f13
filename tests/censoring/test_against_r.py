"""Tied times, entry times and weights against R's survival package. reference.R prints the values."""

import numpy as np
import pytest

import survflow as sf
from survflow.censoring import AalenJohansen, Beran, KaplanMeier, NelsonAalen, ipcw_weights

R = {
    "log lower": [0.38728129, 0.27296689, 0.16361463, 0.06257609],
    "log upper": [0.85285459, 0.6630259, 0.47273686, 0.29542926],
    "log-log lower": [0.32317155, 0.23777992, 0.14411935, 0.052660002],
    "log-log upper": [0.76216111, 0.6013754, 0.42936999, 0.25861108],
    "survival": [0.57471264, 0.42542228, 0.27811269, 0.1359662],
    "cumulative hazard": [0.47701149, 0.76320284, 1.1539598, 1.739145],
    "its standard error": [0.17128806, 0.19752804, 0.23964182, 0.33338509],
    "incidence 1": [0.25287356, 0.34776726, 0.4076559, 0.47460896],
    "incidence 2": [0.17241379, 0.22681046, 0.31423141, 0.38942484],
    "gaussian": [0.56052468, 0.42159098, 0.2543883, 0.13221982],
    "gaussian hazard": [0.48782215, 0.75931111, 1.2170193, 1.7648521],
    "epanechnikov": [0.48816805, 0.37066801, 0.18166468, 0.10439483],
    "epanechnikov hazard": [0.57333243, 0.83254731, 1.451332, 1.9236079],
    "biweight": [0.44181187, 0.34542119, 0.16689759, 0.099791359],
    "biweight hazard": [0.6280064, 0.85783669, 1.4786955, 1.9196609],
    "weights": [
        1.3443201,
        1.0980392,
        2.0623092,
        1.2603001,
        1.0294118,
        1.6498474,
        0,
        0,
        0,
        1.1402715,
        1,
        1.3443201,
    ],
    "Beran weights": [
        1.4571499,
        1.0980918,
        2.0174617,
        1.2600797,
        1.0071077,
        1.6414144,
        0,
        0,
        0,
        1.1470931,
        1,
        1.2895234,
    ],
}
ROW = np.arange(1, 41)
TIME = ROW * 7 % 11 + 1
CAUSE = (ROW * ROW + ROW // 3) % 3
ENTRY = np.minimum(ROW * 3 % 5, TIME - 1)
X = (ROW * 13 % 17 / 4)[:, None]
WEIGHT = 0.5 + ROW % 4 / 2
Y = sf.outcome(TIME, CAUSE > 0, entry=ENTRY)
AT = [2, 5, 8, 10]


def agrees(values, name):
    np.testing.assert_allclose(np.ravel(values), R[name], rtol=1e-6)


@pytest.mark.parametrize("scale", ["log", "log-log"])
def test_kaplan_meier_and_greenwood(scale):
    model = KaplanMeier(robust=False).fit(None, Y, WEIGHT)
    agrees(model.predict_distribution().survival(AT), "survival")
    lower, upper = model.survival_band(AT, scale=scale)
    agrees(lower, f"{scale} lower")
    agrees(upper, f"{scale} upper")


def test_nelson_aalen():
    model = NelsonAalen(robust=False).fit(None, Y, WEIGHT)
    hazard = model.predict_distribution().cumulative_hazard(AT)[0]
    agrees(hazard, "cumulative hazard")
    agrees(np.log(model.cumulative_hazard_band(AT)[1] / hazard) * hazard / 1.959964, "its standard error")


def test_aalen_johansen():
    y = sf.outcome(TIME, cause=CAUSE, entry=ENTRY)
    curves = AalenJohansen().fit(None, y, WEIGHT).predict_distribution()
    agrees(curves.survival(AT), "survival")
    agrees(curves.incidence(AT, 1), "incidence 1")
    agrees(curves.incidence(AT, 2), "incidence 2")


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "biweight"])
def test_beran_is_a_weighted_kaplan_meier(kernel):
    model = Beran(1.5, kernel, standardize=False).fit(X, Y, WEIGHT)
    agrees(model.predict_distribution([[1.6]]).survival(AT), kernel)
    model.set_params(estimate="nelson-aalen").fit(X, Y, WEIGHT)
    agrees(model.predict_distribution([[1.6]]).cumulative_hazard(AT), f"{kernel} hazard")


def test_weights():
    y = sf.outcome(TIME, CAUSE > 0)
    agrees(ipcw_weights(X, y, KaplanMeier(), leave_one_out=False)[:12], "weights")
    agrees(ipcw_weights(X, y, Beran(1.5, standardize=False))[:12], "Beran weights")
