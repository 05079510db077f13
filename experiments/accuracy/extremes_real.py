"""Pareto fits to rainfall, fire losses and capped liability losses, and the tail of AIDS survival by age."""

import pandas as pd

import survflow as sf
from experiments.common import parser, print_table
from survflow.extremes import ConditionalTail, fit_gpd


def main():
    folder = parser(__doc__, data=True).parse_args().data
    rain, fire, claims, aids = (
        pd.read_csv(folder / f"{name}.csv") for name in ("rain", "danish_multi", "lossalae", "aids2")
    )
    fits = {
        "Rainfall": fit_gpd(rain.rain, 30),
        "Danish fire losses": fit_gpd(fire.Total, 10),
        "Liability losses, limits censored": fit_gpd(claims.Loss, 100_000, claims.Censored == 0),
        "Liability losses, limits ignored": fit_gpd(claims.Loss, 100_000),
    }
    rows = [
        [
            *(name, f"{fit.threshold:,.0f}", int(fit.excesses)),
            f"{fit.scale:,.6g} ({fit.scale_se:,.5g})",
            f"{fit.shape:.4f} ({fit.shape_se:.4f})",
            f"{fit.log_likelihood:.3f}",
            f"{fit.quantile(0.999):,.0f}",
        ]
        for name, fit in fits.items()
    ]
    print_table(["Data", "Threshold", "Excesses", "Scale", "Shape", "Log-likelihood", "99.9% quantile"], rows)

    men, ages = aids[aids.sex == "M"], pd.DataFrame({"age": [27, 37, 47, 57]})
    model = ConditionalTail().fit(
        men[["age"]], sf.outcome((men.death - men.diag) / 365.25, men.status == "D")
    )
    table = model.tail_table(ages).assign(age=ages.age, quantile=model.quantile(ages, [0.99])[:, 0])
    rows = [
        [
            row.age,
            row.tail_index,
            f"{row.lower:.2f} to {row.upper:.2f}",
            row.threshold,
            row.uncensored_share,
            row.quantile,
        ]
        for row in table.itertuples()
    ]
    print()
    print_table(
        ["Age", "Index", "95% interval", "Threshold, years", "Uncensored share", "99% quantile, years"],
        rows,
        2,
    )


if __name__ == "__main__":
    main()
