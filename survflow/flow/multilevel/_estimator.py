"""Flows for several related populations, which borrow strength from each other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, listing, suggestion, unchecked, warn
from survflow.core import (
    SLOPES,
    Distribution,
    Observations,
    Staged,
    SurvivalModel,
    Uncertain,
    diagnose,
    import_numpyro,
    run_nuts,
    run_variational,
)
from survflow.data import (
    Covariates,
    Encoder,
    Outcome,
    Schema,
    Seed,
    as_frame,
    as_seed,
    check_choice,
    check_integer,
    has_names,
    refuse_rows,
)
from survflow.flow._estimator import FlowSurvival
from survflow.flow.multilevel._hierarchy import gather_evidence, hierarchy
from survflow.storage import saveable

_MOST_POPULATIONS, _MOST_FEATURES = 200, 50


@saveable("flow.MultilevelFlow")
class MultilevelFlow(Uncertain):
    """One flow fitted to all populations, followed by a Bayesian last stage for each.

    A stage adjusts the shared prediction to one population. It moves the level of the hazard, its shape
    through time, and the covariates' effects. All stages' parameters come from one normal prior whose center
    and spread are learned too, so a small population stays near the others and a large one follows its own
    data. The shared flow is a point estimate.

    With u the shared log cumulative hazard, population g has a_g + sum_j exp(w_gj) B_j(u) + b_g'x, where the
    B_j are four smooth increasing functions that add up to u. The spreads have half-normal priors, of scale 1
    for a and 0.3 for w and b. Each competing cause has its own stage. It warns of an R-hat over 1.05, under
    100 effective draws or any divergence; or of a bound that still rises, or a Pareto k over 0.7, which is
    common with few populations.

    Args:
        population: The column of `X` that says which population a row is from.
        flow: The shared model, unfitted; by default `FlowSurvival()`. Any survival model will do.
        varying: The covariates whose effect may differ between populations; by default all.
        inference: "nuts", or the quicker, approximate "variational".
        draws: The number of posterior draws: in each chain with "nuts", and in all with "variational".
        warmup: With "nuts", the steps of each chain that tune the sampler and are discarded.
        chains: With "nuts", the number of chains.
        steps: With "variational", the number of optimisation steps.
        random_state: The seed of the sampler, and of the shared model if that has none of its own.

    Attributes:
        flow_: The shared flow, which is also the model that pools all populations.
        populations_: Their labels.
        diagnostics_: The worst R-hat and effective sample size and the divergences, or the evidence lower
            bound, its gain in the last quarter of the steps, and the Pareto k of the approximation.

    Example:
        >>> model = sf.flow.MultilevelFlow("sector", random_state=0).fit(X, y)
        >>> lower, upper = model.credible_band(X[:5], [12, 24])  # each (5, 2)
    """

    def __init__(
        self,
        population: str = "population",
        *,
        flow: SurvivalModel | None = None,
        varying: Sequence[str] | None = None,
        inference: str = "nuts",
        draws: int = 500,
        warmup: int = 300,
        chains: int = 2,
        steps: int = 1000,
        random_state: Seed = None,
    ) -> None:
        self.population = population
        self.flow = flow
        self.varying = varying
        self.inference = inference
        self.draws = draws
        self.warmup = warmup
        self.chains = chains
        self.steps = steps
        self.random_state = random_state

    def fit(self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> MultilevelFlow:
        """Fit the shared flow, and then sample the posterior of the populations' stages.

        Args:
            X: The covariates and the column of populations, (rows, columns).
            y: The outcome, from `survflow.outcome`: (rows,).
            sample_weight: Case weights, (rows,). Each counts as that many cases, so their scale sets the
                width of the posterior.

        Returns:
            The fitted model.
        """
        check_choice(self.inference, "inference", ("nuts", "variational"))
        for name, least in (("draws", 4), ("warmup", 1), ("chains", 1), ("steps", 8)):
            check_integer(getattr(self, name), name, least)
        if not isinstance(self.flow, SurvivalModel | None):
            raise InputError(f"flow must be a survflow model, such as FlowSurvival(), not {self.flow!r}.")
        import_numpyro()
        outcome, weights = self._start_fit(X, y, sample_weight, "entry", "cutoff", "upper", "cause")
        frame, seed = self._learn_columns(X, weights), as_seed(self.random_state)
        covariates = frame.drop(columns=self.population)
        self.flow_ = FlowSurvival() if self.flow is None else clone(self.flow)
        if self.flow_.get_params().get("random_state", 0) is None:
            self.flow_.set_params(random_state=seed)
        shared = self.flow_.fit(covariates, y, sample_weight).predict_distribution(covariates)
        with jax.enable_x64(True):  # the sampler compares log-likelihoods that are sums over every row
            data = gather_evidence(
                shared, self._observe(outcome), weights, self._codes(frame), self._features(frame)
            )
            sites = self._sample(data, seed)
        self.knots_ = data.knots
        # One more population, drawn from the prior, stands for any that was not seen.
        unseen = sites["center"] + sites["spread"] * np.random.default_rng(seed).normal(
            size=sites["center"].shape
        )
        self.mean_parameters_ = np.concatenate([sites["parameters"], sites["center"][:, None]], axis=1).mean(
            axis=0
        )
        self.parameters_ = np.concatenate([sites["parameters"], unseen[:, None]], axis=1)
        return self

    def predict_distribution(self, X: Covariates) -> Distribution:
        """The distribution of the time to the event, at the posterior mean of the parameters.

        Args:
            X: The covariates and the column of populations, (rows, columns). A population that was not seen
                in training gets the center of the prior.

        Returns:
            A `Distribution` with one row for each row of `X`.
        """
        return self._staged(*self._inputs(X), self.mean_parameters_)

    def _draw_counts(self) -> tuple[int, int]:
        return min(len(self.parameters_), 200), min(len(self.parameters_), 500)

    def _posterior(self, X: Covariates, n: int) -> Callable[[slice], Iterable[Distribution]]:
        (shared, codes, features), kept = self._inputs(X), len(self.parameters_)
        if n > kept:
            raise InputError(f"n is {n}, but the fit kept {kept} draws. Lower n, or fit with more draws.")
        picked = self.parameters_[np.linspace(0, kept - 1, n).round().astype(int)]

        def draws(rows: slice) -> Iterable[Distribution]:
            block = shared[rows]
            return (self._staged(block, codes[rows], features[rows], each) for each in picked)

        return draws

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "parameters_")

    def _learn_columns(self, X: Covariates, weights: np.ndarray) -> pd.DataFrame:
        frame = as_frame(X)
        others = [name for name in frame.columns if name != self.population]
        varying = others if self.varying is None else np.atleast_1d(self.varying).tolist()
        if self.population not in frame.columns:
            hint = suggestion(str(self.population), others) or " Name it with population=."
            raise InputError(f"X has no column {self.population!r} of populations.{hint}")
        if unknown := [name for name in varying if name not in others]:
            raise InputError(f"varying names {listing(unknown)}, but the covariates are {listing(others)}.")
        schema = Schema.learn(frame.astype({self.population: "category"}))
        labels = Schema.learn(X.iloc[:1]).labels if isinstance(X, pd.DataFrame) else ()
        self._remember_columns(Schema(schema.columns, has_names(X), labels))
        self.populations_ = schema.columns[schema.names.index(self.population)].levels or ()
        if not 2 <= len(self.populations_) <= _MOST_POPULATIONS:
            raise InputError(
                f"There must be 2 to {_MOST_POPULATIONS} populations, but {self.population!r} has "
                f"{len(self.populations_)}. Use FlowSurvival for one, and group many."
            )
        refuse_rows(self._codes(frame) < 0, "The population is missing", "Give every row one.")
        self.varying_encoder_ = Encoder.learn(frame[varying], weights, drop_first=True)
        if len(self.varying_encoder_.names) > _MOST_FEATURES:
            raise InputError(
                f"{len(self.varying_encoder_.names)} effects would vary between populations; the limit is "
                f"{_MOST_FEATURES}. Name fewer covariates with varying=."
            )
        return frame

    def _sample(self, data: Any, seed: int) -> dict[str, np.ndarray]:
        if self.inference == "variational":
            sites, self.diagnostics_ = run_variational(hierarchy, data, self.draws, self.steps, seed)
            return sites
        sites, divergences = run_nuts(hierarchy, data, self.draws, self.warmup, self.chains, seed)
        watched = [
            sites[name].reshape(self.chains, self.draws, -1)
            for name in ("parameters", "center", "relative_spread")
        ]
        table = diagnose(np.concatenate(watched, axis=2), divergences)
        self.diagnostics_ = {
            "r_hat": float(table["r_hat"].max()),
            "effective_draws": float(table["effective_draws"].min()),
            "divergences": divergences,
        }
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in sites.items()}

    def _codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's population, with -1 for one that is unseen or missing."""
        column = self.schema_.columns[self.schema_.names.index(self.population)]
        return np.nan_to_num(Schema((column,), True).codes(frame)[:, 0], nan=-1).astype(int)

    def _features(self, frame: pd.DataFrame) -> np.ndarray:
        return self.varying_encoder_.transform(frame)

    def _inputs(self, X: Covariates) -> tuple[Distribution, np.ndarray, np.ndarray]:
        check_is_fitted(self)
        frame = self.schema_.align(X)
        if missing := int(frame[self.population].isna().sum()):
            warn(f"{missing} of {len(frame)} rows have no population, and count as from a new one.")
        shared = unchecked(self.flow_.predict_distribution, frame.drop(columns=self.population))
        return shared, self._codes(frame), self._features(frame)

    def _staged(
        self, shared: Distribution, codes: np.ndarray, features: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        def stage(part: Distribution, cause: int) -> Staged:
            own, knots = parameters[codes, cause], self.knots_[cause]
            level = knots[len(knots) // 2] + own[:, 0] + np.sum(own[:, 1 + SLOPES :] * features, axis=1)
            return Staged(part, knots, level, np.exp(own[:, 1 : 1 + SLOPES]))

        return shared.map_causes(stage)

    def _observe(self, outcome: Outcome) -> Observations:
        return self.flow_._observe(outcome)
