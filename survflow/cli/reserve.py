"""Reserve for open claims, or forecast the claims still to come by chain ladder and smooth backfitting.

The flags say what the file holds. Without --origin: settled and open claims. With --origin: a triangle with a
column for each development period, or with --development one with a row for each cell, or with --reported
claim records.
"""

from survflow._errors import InputError
from survflow.cli._options import FileOptions
from survflow.cli._output import Result
from survflow.cli._reserve_options import OpenClaimOptions, Options


def run(options: Options) -> Result:
    from survflow.cli._open_claims import reserve_open_claims
    from survflow.cli._run_off import forecast_run_off

    if options.origin is None:
        if not options.amount:
            raise InputError(
                "Give --amount with --time and --event to reserve for open claims, or --origin for a "
                "triangle. See `survflow reserve --help`."
            )
        _allow(options, "without --origin", "amount", "as_of", "date_format", *OpenClaimOptions.model_fields)
        return reserve_open_claims(options)
    if options.reported:
        _allow(options, "with --reported", "origin", "reported", "amount", "period", "as_of", "date_format")
    elif options.development:
        _allow(options, "with --development", "origin", "development", "amount", "incremental", "date_format")
    else:
        reason = "with --origin, unless there is --development or --reported"
        _allow(options, reason, "origin", "incremental", "drop", "date_format")
    return forecast_run_off(options)


def _allow(options: Options, reason: str, *keys: str) -> None:
    shared = {"data", "out", "report", *FileOptions.model_fields}
    options.refuse_unused(options.model_fields_set - shared - set(keys), reason)
