"""Predict each row's survival curve and median time."""

from survflow.batch import PredictFields
from survflow.cli._output import Result
from survflow.cli._prediction_options import PredictionOptions


class Options(PredictFields, PredictionOptions):
    pass


def run(options: Options) -> Result:
    from survflow.batch import predictions_for

    return options.answer(predictions_for)
