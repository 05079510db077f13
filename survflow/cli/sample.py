"""Draw times to the event, and their causes, for each row."""

from survflow.batch import SampleFields
from survflow.cli._output import Result
from survflow.cli._prediction_options import PredictionOptions


class Options(SampleFields, PredictionOptions):
    pass


def run(options: Options) -> Result:
    from survflow.batch import samples_for

    return options.answer(samples_for, options.n, ("draws", "histories"), n=options.n, seed=options.seed)
