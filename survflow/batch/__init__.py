"""Predictions and draws for a whole table or file, as `survflow predict` and `survflow sample` give them."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

__all__ = ["predict", "sample"]

if TYPE_CHECKING:  # Loaded on first use. Only `__all__` is public; the rest is for the command line.
    from survflow.batch._blocks import Output, age_note, refuse_clashes
    from survflow.batch._fields import AgeFields, PredictFields, SampleFields
    from survflow.batch._pieces import Source, macro_for
    from survflow.batch._predict import predictions_for
    from survflow.batch._python import predict, sample
    from survflow.batch._sample import samples_for
else:
    __getattr__ = on_first_use(__name__)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
