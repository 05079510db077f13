"""Values marked R come from its survival package, with `d` the table that `tied_cohort()` returns."""

import numpy as np
import pytest
from r_cohort import tied_cohort
from scipy import integrate, optimize, stats
from sksurv.datasets import load_veterans_lung_cancer
from sksurv.linear_model import CoxPHSurvivalAnalysis

import survflow as sf
from survflow.hazards import Cox, Weibull

both = pytest.mark.parametrize("Model", [Cox, Weibull])

D = tied_cohort()
X, Y = D[["age", "treated"]], sf.outcome(D.time, D.event)


# R: f <- coxph(Surv(entry, time, event) ~ age + treated, d, weights = weight, ties = ties, robust = FALSE)
#    summary(survfit(f, data.frame(age = 60, treated = 1)), times = c(3, 10, 20))$cumhaz
@pytest.mark.parametrize(
    ("ties", "fit", "hazard"),
    [
        (
            "efron",
            [0.0407342248, -0.1666403605, 0.0109448092, 0.2144499401, -338.0670278225],
            [0.251864964, 1.260173955, 2.704207029],
        ),
        (
            "breslow",
            [0.0382217234, -0.1500084755, 0.0108684309, 0.2139560079, -343.5506175250],
            [0.240379617, 1.177891852, 2.517092499],
        ),
    ],
)
def test_cox_matches_r_with_ties_entry_and_weights(ties, fit, hazard):
    model = Cox(ties, robust=False).fit(X, sf.outcome(D.time, D.event, entry=D.entry), D.weight)
    ours = [*model.coef_, *model.standard_errors_, model.log_partial_likelihood_]
    assert ours == pytest.approx(fit, rel=1e-5)
    assert model.predict_distribution([[60, 1]]).cumulative_hazard([3, 10, 20])[0] == pytest.approx(
        hazard, 1e-5
    )
    at_mean = model.predict_distribution([np.average(X, axis=0, weights=D.weight)])
    assert model.baseline_.survival([5]) == pytest.approx(at_mean.survival([5]))


def test_cox_matches_published_veteran_values():
    table, y = load_veterans_lung_cancer()
    columns = [table.Treatment == "test", 10 * (table.Prior_therapy == "yes"), table.Karnofsky_score]
    model = Cox().fit(np.column_stack(columns), y)
    assert model.coef_ == pytest.approx([0.180197, -0.005551, -0.033771], abs=1e-6)
    assert model.standard_errors_ == pytest.approx([0.183468, 0.020225, 0.005114], abs=1e-6)


def test_ridge_acts_on_standardised_coefficients():
    peer = CoxPHSurvivalAnalysis(alpha=20 * X.var(ddof=0).to_numpy(), ties="efron").fit(X, Y)
    assert Cox(alpha=20).fit(X, Y).coef_ == pytest.approx(peer.coef_, rel=1e-5)


def summary(model):
    return [model.intercept_, *model.coef_, 1 / model.shape_, *model.standard_errors_, model.log_likelihood_]


def test_weibull_matches_r():
    # R: survreg(Surv(time, event) ~ age + treated, d, weights = weight)
    exact = [4.36355218, -0.0345703165, 0.179711774, 0.664892437, 0.00698766253, 0.140013547, -328.926399]
    assert summary(Weibull(robust=False).fit(X, Y, D.weight)) == pytest.approx(exact, rel=1e-5)
    # R: the same without weights, for Surv(type = "interval2") with each event in (time - 1, time]
    spans = [4.34933298, -0.0352378337, 0.190636558, 0.716722332, 0.00805412247, 0.163469050, -281.699139]
    intervals = sf.outcome(D.time - D.event, upper=np.where(D.event, D.time, np.inf))
    for model, y in [(Weibull(), intervals), (Weibull(resolution="auto"), Y)]:
        assert summary(model.fit(X, y)) == pytest.approx(spans, rel=1e-5)
        assert model.log_likelihood(X, y).sum() == pytest.approx(spans[-1])


def test_weibull_under_double_truncation_matches_scipy():
    rng = np.random.default_rng(1)
    time, entry = 3 * rng.weibull(1.5, 900), rng.uniform(0, 2, 900)
    time, entry = (values[(time > entry) & (time < entry + 4)] for values in (time, entry))

    def loss(point):
        law = stats.weibull_min(point[0], scale=np.exp(point[1]))
        return -np.sum(law.logpdf(time) - np.log(law.cdf(entry + 4) - law.cdf(entry)))

    model = Weibull().fit(None, sf.outcome(time, True, entry=entry, cutoff=entry + 4))
    assert [model.shape_, model.intercept_] == pytest.approx(optimize.minimize(loss, [1.5, 1]).x, abs=1e-5)


def test_weibull_recovers_competing_causes_seen_in_intervals():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(4000, 1))
    latent = np.hstack([9 * np.exp(0.5 * x), 12 * np.exp(-0.3 * x)]) * rng.weibull([1.0, 2.0], (4000, 2))
    y = sf.outcome(np.ceil(latent.min(axis=1)), cause=np.array(["default", "prepaid"])[latent.argmin(axis=1)])
    model = Weibull(resolution=1).fit(x, y)
    assert np.all(np.abs(model.coef_ - [[0.5], [-0.3]]) < 3 * model.standard_errors_)
    assert model.shape_ == pytest.approx([1, 2], rel=0.05)


def test_weibull_distribution_matches_scipy():
    model = Weibull().fit(X, Y)
    ours = model.predict_distribution([[60, 1]])
    law = stats.weibull_min(model.shape_, scale=np.exp(model.intercept_ + model.coef_ @ [60, 1]))
    assert ours.density([0, 2, 30])[0] == pytest.approx(law.pdf([0, 2, 30]))
    assert ours.quantile([0, 0.5])[0] == pytest.approx(law.ppf([0, 0.5]))
    for horizon in (0.0, 2.0, 30.0, np.inf):
        assert ours.mean(horizon)[0] == pytest.approx(integrate.quad(law.sf, 0, horizon)[0])


@both
@pytest.mark.filterwarnings("ignore:Cox took the whole weights")
def test_whole_weights_are_repeated_rows(Model):
    counts = np.arange(len(D)) % 4
    weighted, repeated = (
        Model().fit(X, Y, counts),
        Model().fit(X.loc[X.index.repeat(counts)], Y.repeat(counts)),
    )
    assert weighted.standard_errors_ == pytest.approx(repeated.standard_errors_, rel=1e-5)
    curves = [model.predict_distribution(X).survival([4, 15]) for model in (weighted, repeated)]
    np.testing.assert_allclose(*curves, rtol=1e-5)


@both
def test_each_cause_is_fitted_with_the_others_as_censoring(Model, tmp_path):
    model = Model().fit(X, sf.outcome(D.time, cause=D.cause))
    assert model.coef_[1] == pytest.approx(Model().fit(X, sf.outcome(D.time, D.cause == 2)).coef_, rel=1e-5)
    model.save(tmp_path / "model.sf")
    loaded = sf.load(tmp_path / "model.sf")
    np.testing.assert_array_equal(*(m.predict_distribution(X).incidence([9], 2) for m in (model, loaded)))


@both
def test_units_do_not_matter(Model):
    scaled = Model().fit(X * [1e9, 1e-9], sf.outcome(D.time * 1e12, D.event))
    assert scaled.coef_ * [1e9, 1e-9] == pytest.approx(Model().fit(X, Y).coef_, rel=1e-5)


@both
def test_constant_and_collinear_columns_are_named(Model):
    with pytest.warns(sf.SurvflowWarning, match="cannot estimate 'one', 'sum'"):
        model = Model().fit(X.assign(one=1, sum=X.age + X.treated), Y)
    assert model.coef_ == pytest.approx([*Model().fit(X, Y).coef_, 0, 0])
    assert np.isinf(model.standard_errors_[2:]).all()


@both
@pytest.mark.parametrize("column", [(D.event == 0) & (D.age > 50), np.log(D.time)])
def test_separation_is_named_and_a_ridge_cures_it(Model, column, recwarn):
    table = X.assign(telling=column)
    Model(alpha=1).fit(table, Y)
    assert not any("converge" in str(warning.message) for warning in recwarn)
    with pytest.warns(sf.SurvflowWarning, match="did not converge in .*'telling'"):
        model = Model().fit(table, Y)
    assert np.isfinite(model.predict_distribution(table).survival([5])).all()


@both
def test_more_columns_than_rows(Model):
    wide = np.random.default_rng(0).normal(size=(len(D), 150))
    with pytest.warns(sf.SurvflowWarning):
        assert np.isfinite(Model().fit(wide, Y).predict(wide)).all()
    assert Model(alpha=50).fit(wide, Y).score(wide, Y) > 0.7


def test_cox_without_covariates_is_nelson_aalen():
    model = Cox("breslow").fit(None, sf.outcome([0, 1, 1, 2], [1, 1, 0, 1]))
    assert model.baseline_.cumulative_hazard([0, 1, 2])[0] == pytest.approx(np.cumsum([1 / 4, 1 / 3, 1]))


def test_score_matches_r():
    # R: concordance(Surv(time, event) ~ age, d, reverse = TRUE), and with Surv(entry, time, event)
    model = Cox().fit(X[["age"]], Y)
    assert model.score(X, Y) == pytest.approx(0.656837607)
    assert model.score(X, sf.outcome(D.time, D.event, entry=D.entry)) == pytest.approx(0.624630056)


def test_refusals():
    with pytest.raises(sf.InputError, match="Cox cannot handle interval"):
        Cox().fit(X, sf.outcome(D.time, upper=D.time + 1))
    with pytest.raises(sf.InputError, match="Did you mean 'efron'"):
        Cox("effron").fit(X, Y)
    with pytest.raises(sf.InputError, match="cause 2 has weight 0"):
        Weibull().fit(X, sf.outcome(D.time, cause=D.cause), D.cause != 2)


@pytest.mark.parametrize("time", [0, 5])
def test_weibull_with_one_time_for_all_says_so(time):
    with pytest.warns(sf.SurvflowWarning, match="did not converge"):
        Weibull().fit(None, sf.outcome([time] * 9, True))
