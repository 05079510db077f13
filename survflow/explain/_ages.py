"""Explaining rows that have already survived to an age, which then counts as one more covariate."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from survflow._errors import InputError, quietly, unchecked
from survflow.core import AnyModel, Distribution, SurvivalModel, as_model
from survflow.data import Column, Covariates, Macro, Table, as_floats, as_frame, as_of_rows, remembered_panel
from survflow.hazards import Cox, Weibull


class Seasoned:
    """A model whose times count from the age in one column of its table."""

    def __init__(self, model: AnyModel, age: str, X: Covariates | None = None) -> None:
        self.unconditioned, self.age = as_model(model, X), age
        if not hasattr(self.unconditioned, "schema_"):
            raise InputError(f"A {type(model).__name__} does not name its columns, so it takes no age.")
        own = self.unconditioned.schema_
        columns = own.columns if age in own.names else (*own.columns, Column(age, None))
        self.schema_ = dataclasses.replace(own, columns=columns, named=True, labels=())
        for name in ("follow_up_", "strata_", "strata_names_", "strata_columns_"):
            if hasattr(self.unconditioned, name):
                setattr(self, name, getattr(self.unconditioned, name))
        if hasattr(self.unconditioned, "posterior_distributions"):
            self.posterior_distributions = self._posterior

    def predict_distribution(self, X: Covariates) -> Distribution:
        table, ages = self._split(X)
        return self.unconditioned.predict_distribution(table).given_survival(ages)

    def _posterior(self, X: Covariates) -> list[Distribution]:
        table, ages = self._split(X)
        return [d.given_survival(ages) for d in self.unconditioned.posterior_distributions(table)]

    def _split(self, X: Covariates) -> tuple[Covariates, np.ndarray]:
        frame = self.schema_.align(X)
        return frame[self.unconditioned.schema_.names], as_floats(frame[self.age], f"Column {self.age!r}")


def from_age(model: AnyModel, X: Covariates, age: str | None) -> AnyModel | Seasoned:
    """`model`, given the ages in the column `age`: by default that of its panel, if `X` has it."""
    if age is None and (panel := remembered_panel(model)) and panel.age in as_frame(X).columns:
        age = panel.age
    return model if age is None else Seasoned(model, age, X)


def read_with_ages(
    table: Table, model: SurvivalModel, age: str | None, today: str | None, macro: Macro | None
) -> tuple[pd.DataFrame, str | None]:
    """Covariates with any ages as a last column, and its name. An error here can name the file's row."""
    table, ages = as_of_rows(table, model, age, today, macro)
    X = table.frame_for(model.schema_)
    with table.located(), quietly():
        model.schema_.codes(X)
        if isinstance(model, Cox | Weibull):  # for its strata, and a formula's domain
            unchecked(model.predict_distribution, X)
    if ages is None or not (ages.any() or (age or "") in table):
        return X, None
    panel = remembered_panel(model)
    name = age if age and age in table else (panel and panel.age) or "age"
    if name in X and not (X[name] == ages).all():  # a borrower's, say
        name = "time survived"
    return X.assign(**{name: ages}), name
