"""How long the first fit of a process spends tracing and compiling, and how long a second fit takes."""

import jax
import numpy as np

import survflow as sf
from experiments.common import parser, print_table, timed
from experiments.large_tables import observed


def covered(spans):
    """The seconds in which any of them ran. Traces nest, so their lengths cannot be added."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=100_000)
    arguments.add_argument("--columns", type=int, default=20)
    options, generator, spans = arguments.parse_args(), np.random.default_rng(0), []
    x = generator.normal(size=(options.rows, options.columns))
    risk = 0.7 * x[:, 0] + 0.4 * x[:, 1] * x[:, 2] + 0.5 * (x[:, 3] > 0)
    X, y, *_ = observed(x, risk, np.full(options.rows, 1.5), generator)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_time_span_listener(lambda _, start, end, **__: spans.append((start, end)))
    cold, warm = (timed(lambda: sf.FlowSurvival(random_state=0).fit(X, y))[0] for _ in range(2))
    header = ["Rows", "Columns", "First fit, s", "Of which tracing and compiling, s", "Second fit, s"]
    print_table(header, [[*x.shape, cold, covered(spans), warm]], digits=3)
