"""Formulas and frailty, against the values that support/design.R prints."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from r_cohort import r_values, tied_cohort

import survflow as sf
from survflow.hazards import Cox, Weibull, proportionality_test

pytestmark = pytest.mark.filterwarnings(
    "error::survflow.SurvflowWarning", "ignore::survflow.ExtrapolationWarning"
)

D, R = tied_cohort(), r_values("design")
Y = sf.outcome(D.time, D.event)
NEW = pd.DataFrame(
    {"age": [45, 90], "treated": [1, 0], "grade": ["b", "a"], "site": "north", "weight": 1.5, "count": 2}
)
FORMULAS = [name.removeprefix("cox ") for name in R if name.startswith("cox ")]


def assert_as_in_r(name, *values, tolerance=1e-5):
    np.testing.assert_allclose(
        np.concatenate([np.ravel(value) for value in values]), R[name], tolerance, 1e-7
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_matches_r_after_saving(formula, tmp_path):
    Cox(formula=formula).fit(D, Y).save(tmp_path / "cox.sf")
    cox = sf.load(tmp_path / "cox.sf")
    assert_as_in_r(f"cox {formula}", cox.coef_, cox.standard_errors_, np.diff(cox.predict(NEW)))
    weibull = Weibull(formula=formula).fit(D, Y)
    scales = weibull.predict_distribution(NEW).quantile([1 - np.exp(-1)])
    assert_as_in_r(f"weibull {formula}", weibull.intercept_, weibull.coef_, weibull.shape_, np.log(scales))


def test_a_spline_takes_a_column_that_is_mostly_zero():
    table = D.assign(excess=np.maximum(D.age - 55, 0))
    middle = np.median(table.excess.unique())
    by_df, by_knot = (Cox(formula=f"ns(excess, {how})").fit(table, Y) for how in ("df=2", f"knots={middle}"))
    assert by_df.coef_ == pytest.approx(by_knot.coef_)


def test_nesting_adds_no_main_effect_as_in_r():
    nested, product = (Cox(formula=text).fit(D, Y) for text in ("age %in% grade", "age:grade"))
    assert len(nested.coef_) == D.grade.nunique()
    np.testing.assert_allclose(nested.coef_, product.coef_)


def test_listed_levels_set_the_order():
    plain = Cox(formula="grade").fit(D, Y).coef_  # of b and c, against a
    listed = Cox(formula='factor(grade, levels=c("c", "unused", "b", "a"))').fit(D, Y)
    assert listed.coef_ == pytest.approx([plain[0] - plain[1], -plain[1]])
    flipped = Cox(formula="factor(treated, levels=c(1, 0))").fit(D, Y)
    assert flipped.coef_ == pytest.approx(-Cox(formula="treated").fit(D, Y).coef_)


def test_raw_polynomials_are_powers():
    found = Cox(formula="poly(age, 2, raw=TRUE)").fit(D, Y)
    assert found.coef_ == pytest.approx(Cox().fit(np.c_[D.age, D.age**2], Y).coef_)


def test_each_whole_term_is_tested():
    cox = Cox(formula="~ ns(age, df=3) + grade + strata(site)").fit(D, Y)
    terms = cox.summary().terms
    assert terms.df.to_dict() == {"ns(age, df=3)": 3, "grade": 2}
    assert_as_in_r("terms", terms.statistic, proportionality_test(cox, D, Y).statistic)
    assert "Wald test of grade" in repr(cox.summary())
    assert cox.feature_names_in_.tolist() == ["age", "grade", "site"]


@pytest.mark.parametrize("Model", [Cox, Weibull])
def test_plain_terms_are_the_plain_model_with_gaps_and_awkward_names(Model):
    table = pd.DataFrame(
        {"age at entry": D.age.mask(D.index % 9 == 0), "class": D.grade, "ph.ecog": D.treated}
    )
    plain = Model().fit(table, Y)
    for formula in (".", "I(`age at entry`) + C(class) + abs(ph.ecog)", ". - ph.ecog + I(!ph.ecog) + class"):
        found = Model(formula=formula).fit(table, Y).predict_distribution(table)
        np.testing.assert_allclose(found.survival([5]), plain.predict_distribution(table).survival([5]), 1e-6)


@pytest.mark.parametrize("Model", [Cox, Weibull])
def test_an_offset_moves_curves_and_bands_as_a_known_coefficient_does(Model):
    free = Model().fit(D[["age", "treated"]], Y)
    fixed = Model(formula=f"age + offset({free.coef_[1]} * treated)").fit(D, Y)
    curves = fixed.predict_distribution(NEW).survival([5])
    np.testing.assert_allclose(curves, free.predict_distribution(NEW).survival([5]), 1e-5)
    lower, upper = fixed.credible_band(NEW, [5])
    assert np.all((lower < curves) & (curves < upper))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, event) ~ age", "only what follows the ~"),
        ("age + agee", "Did you mean 'age'"),
        ("age +* (", "cannot be read"),
        ("log(treated)", "infinite or undefined in row"),
        ("log(grade)", "needs numbers"),
        ("print(age)", "no function 'print'"),
        ("age + cluster(family)", "outcome's subject"),
        ("I(age[0])", "is not arithmetic"),
        ("bs(age, df=100000)", "from 3 to 100"),
        ("bs(age, dff=4)", "takes the arguments x, df"),
        ("age - 1", "cannot be removed"),
        (".^9", "more than 5,000 terms"),
        ("C(age):C(weight):C(family)", "more than 5,000 features"),
        ("C(grade, ref='z')", "no level 'z'"),
        ("factor(grade, levels=c('b', 'a'))", "leave out 'c'"),
        ("factor(c('a', 'b'), levels=grade)", "needs numbers"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(sf.InputError, match=message):
        Cox(formula=formula).fit(D, Y)


def test_a_formula_in_a_file_runs_no_code(tmp_path):
    Cox(formula="log(age)").fit(D, Y).save(tmp_path / "cox.sf")
    call = json.dumps(f"open({str(tmp_path / 'ran')!r}, 'w', _0_)")
    with zipfile.ZipFile(tmp_path / "cox.sf") as old, zipfile.ZipFile(tmp_path / "changed.sf", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"log(_0_)"', call.encode()))
    with pytest.raises(sf.InputError, match="no function 'open'"):
        sf.load(tmp_path / "changed.sf").predict(D)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_frailty_matches_r(ties):
    X, y = (
        D[["age", "treated", "site"]],
        sf.outcome(D.time * 3 ** (D.family % 4), D.event, entry=D.entry, subject=D.family),
    )
    cox = Cox(ties, strata="site", frailty=True).fit(X, y)
    found = cox.frailty_variance_, cox.log_partial_likelihood_, cox.coef_, cox.standard_errors_
    assert_as_in_r(f"{ties} frailty", *found, cox.residuals(X, y)[:5], tolerance=1e-4)
    assert cox.frailties_.mean() == pytest.approx(1)
    assert "Gamma frailty: variance" in repr(cox.summary())


def test_frailty_predicts_the_mean_over_subjects(tmp_path):
    rng, subject = np.random.default_rng(0), np.arange(6000) // 3
    x = rng.integers(2, size=(6000, 1))
    y = sf.outcome(rng.exponential(np.exp(-x[:, 0]) / rng.gamma(1, 1, 2000)[subject]), True, subject=subject)
    Cox(frailty=True).fit(x, y).save(tmp_path / "cox.sf")
    cox, rates = sf.load(tmp_path / "cox.sf"), np.exp([[0], [1]])
    assert (cox.frailty_variance_, cox.coef_[0]) == pytest.approx((1, 1), abs=0.12)
    found = cox.predict_distribution([[0], [1]])
    np.testing.assert_allclose(found.survival([0.5, 3]), 1 / (1 + rates * [0.5, 3]), atol=0.03)
    np.testing.assert_allclose(found.quantile([0.5]), 1 / rates, rtol=0.12)


def test_frailty_that_is_absent_or_impossible():
    # Each subject has an early and a late event, so they are more alike than chance would make them.
    y = sf.outcome(np.r_[1:41, 80:40:-1], True, subject=np.tile(np.arange(40), 2))
    x = np.random.default_rng(0).normal(size=(80, 1))
    cox = Cox(frailty=True).fit(x, y)
    assert (cox.frailty_variance_, cox.coef_) == (0, Cox().fit(x, y).coef_)
    for settings, rows, weights, message in [
        ({}, y[["event", "time"]], None, "Give the outcome its subject"),
        ({}, y, np.full(80, 0.5), "no sampling weights"),
        ({"robust": True}, y, None, "Keep one"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            Cox(frailty=True, **settings).fit(x, rows, weights)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("I(grade %in% c('a', 'c'))", D.grade.isin(["a", "c"])),
        ("I(count %in% c(1, 3) & age > 50)", D["count"].isin([1, 3]) & (D.age > 50)),
        ("ifelse(grade == 'a', age, 0)", D.age * (D.grade == "a")),
        ("as.numeric(age > 60)", D.age > 60),
        ("splines::ns(age, 1)", None),
    ],
)
def test_common_idioms_of_r_are_the_columns_that_they_spell(text, column):
    plain = pd.DataFrame({"x": D.age if column is None else column.astype(float)})
    np.testing.assert_allclose(
        Cox(formula=text).fit(D, Y).predict(D), Cox().fit(plain, Y).predict(plain), atol=1e-7
    )
