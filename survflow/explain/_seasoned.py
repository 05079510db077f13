"""A model of the time that is left, with the time already survived as one more column."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow._errors import InputError
from survflow.core import AnyModel, Distribution, as_model
from survflow.data import Column, Covariates, as_floats, as_frame, remembered_panel


class Seasoned:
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
