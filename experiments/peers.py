"""Other libraries' survival models, each as a function from training data to curves. None is tuned."""

import numpy as np
import pandas as pd
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import survflow as sf


def cox(X, y, X_test, times):
    """With a unit ridge on standardised features, which keeps rare levels from separating."""
    return _stepwise(CoxPHSurvivalAnalysis(alpha=1.0, ties="efron").fit(X, y), X_test, times)


def forest(X, y, X_test, times):
    """Its cost grows with the distinct times, so they are rounded up to a fourfold refinement of the grid."""
    fine = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
    grid = np.unique(np.r_[fine, np.quantile(y["time"], np.linspace(0, 1, 51))])
    rounded = sf.outcome(grid[np.searchsorted(grid, y["time"])], y["event"])
    return _stepwise(
        RandomSurvivalForest(200, min_samples_leaf=15, random_state=0).fit(X, rounded), X_test, times
    )


def survival_boost(X, y, X_test, times):
    from hazardous import SurvivalBoost

    target = pd.DataFrame({"event": y["event"].astype(int), "duration": y["time"]})
    model = SurvivalBoost(show_progressbar=False, random_state=0).fit(X, target)
    return model.predict_survival_function(X_test, times)


def pycox(kind):
    """Two layers of 32, stopped early on a fifth of the rows."""

    def curves(X, y, X_test, times):
        import torch
        import torchtuples as tt
        from pycox import models
        from pycox.models.cox_time import MLPVanillaCoxTime

        np.random.seed(0)  # noqa: NPY002  (pycox draws from the global generator)
        torch.manual_seed(0)
        order = np.random.default_rng(0).permutation(len(X))
        X, X_test, split = X[order].astype("f4"), X_test.astype("f4"), len(X) * 4 // 5
        target = y["time"][order].astype("f4"), y["event"][order].astype("f4")
        cls, optimiser, discrete = getattr(models, kind), tt.optim.Adam(0.01), not kind.startswith("Cox")
        if kind == "CoxPH":
            model = cls(
                tt.practical.MLPVanilla(X.shape[1], [32, 32], 1, True, 0.1, output_bias=False), optimiser
            )
        elif kind == "CoxTime":
            labels = cls.label_transform()
            target = labels.fit_transform(*target)
            model = cls(MLPVanillaCoxTime(X.shape[1], [32, 32], True, 0.1), optimiser, labtrans=labels)
        else:
            labels = cls.label_transform(20)
            target = labels.fit_transform(*target)
            network = tt.practical.MLPVanilla(X.shape[1], [32, 32], labels.out_features, True, 0.1)
            model = cls(network, optimiser, duration_index=labels.cuts)
        target = tt.tuplefy(target)
        held_out = tt.tuplefy(X[split:], target.iloc[split:])
        held_out = held_out.repeat(10).cat() if kind == "CoxTime" else held_out
        batch = -(-split // max(round(split / 256), 1))  # even batches: batch normalisation fails on one row
        model.fit(
            X[:split],
            target.iloc[:split],
            batch,
            512,
            [tt.callbacks.EarlyStopping()],
            False,
            val_data=held_out,
        )
        if not discrete:
            model.compute_baseline_hazards()
        table = (model.interpolate(10) if discrete else model).predict_surv_df(X_test)
        return _read(table.index.to_numpy(), table.to_numpy().T, times)

    return curves


PEERS = {
    "Cox": cox,
    "forest": forest,
    "SurvivalBoost": survival_boost,
    "DeepSurv": pycox("CoxPH"),
    "Cox-Time": pycox("CoxTime"),
    "DeepHit": pycox("DeepHitSingle"),
    "LogisticHazard": pycox("LogisticHazard"),
}


def _stepwise(model, X, times):
    return _read(model.unique_times_, model.predict_survival_function(X, return_array=True), times)


def _read(jumps, survival, times):
    return np.c_[np.ones(len(survival)), survival][:, np.searchsorted(jumps, times, side="right")]
