"""One training step of one member on 256 rows, against the same model in PyTorch with torchdiffeq."""

import jax
import numpy as np
import torch
import torchdiffeq

import survflow as sf
from experiments.common import parser, print_table, timed
from survflow.core._observations import Observations
from survflow.flow._time_scale import TimeScale
from survflow.flow.training._mesh import ONE_DEVICE
from survflow.flow.training._objectives import Batch, Likelihood
from survflow.flow.training._step import Hyperparameters, PenalisedLoss, Regularisation, train_steps
from survflow.nn._parameters import flatten, unflatten
from survflow.nn._solve import Solver
from survflow.runtime._compiling import bind, on_device

ROWS, FEATURES, BASIS, STEPS, TOLERANCE, CHUNK = 256, 32, 8, 3, 1e-4, 25
parser(__doc__).parse_args()
generator = np.random.default_rng(0)
x, time, event = (
    generator.normal(size=(ROWS, FEATURES)),
    generator.weibull(1.2, ROWS),
    generator.random(ROWS) < 0.7,
)
members = (
    sf.FlowSurvival(max_steps=1, random_state=0).fit(x[:, :16], sf.outcome(time, event)).ensemble_.members
)
flow = jax.tree.map(lambda weights: weights[0], members)
# Away from the start, where the field is zero and an adaptive solver would have nothing to do.
vector = flatten(flow) + generator.normal(0, 0.05, len(flatten(flow))).astype(np.float32)
flow = jax.device_get(unflatten(flow, vector))


class Field(torch.nn.Module):
    def forward(self, s, state):
        weight = self.gates * (1 + self.tilt * (2 * s - 1))
        step = torch.tanh(self.sharpness * (state[0] - self.center))
        return torch.stack([(weight * step / self.sharpness).sum(0), (weight * (1 - step * step)).sum(0)])


def torch_step(solve, **settings):
    """All that does not depend on the state is computed once, outside the solve."""
    c, basis = flow.conditioner, flow.time_map.stages[0].bases[0]
    arrays = [
        c.bias,
        c.score,
        c.loadings,
        c.skip,
        c.head,
        c.network.scales,
        *c.network.weights,
        *c.network.biases,
    ]
    weights = [
        torch.tensor(a, requires_grad=True) for a in [*arrays, basis.offset, basis.sharpening, basis.tilt]
    ]
    bias, score, loadings, skip, head, scales, w1, w2, b1, b2, offset, sharpening, tilt = weights
    optimiser = torch.optim.Adam(weights, lr=0.0, fused=True)
    X, y, observed = (torch.tensor(a, dtype=torch.float32) for a in (x, np.log(time), event))
    clipped = X * torch.rsqrt(1 + (X / 3) ** 2)
    centers, span, field = (
        2.5 * (2 * torch.arange(BASIS) + 1 - BASIS) / BASIS,
        torch.tensor([0.0, 1.0]),
        Field(),
    )

    def step():
        first = torch.nn.functional.silu(4 * (clipped @ (w1 * (1 + scales[:, None])) + b1)) / 4
        hidden = torch.tanh(torch.nn.functional.silu(4 * (first @ w2 + b2)) / 4)
        free, linear = (X @ skip + hidden @ head).T, (X @ score)[:, 0]
        controls = bias + free + loadings * 2 * torch.tanh((linear + free[0]) / 2)
        limited = 3 * torch.tanh(controls[2:] / 3)
        field.gates, field.tilt, field.center = (
            limited[1:],
            torch.tanh(tilt)[:, None],
            (centers + offset)[:, None],
        )
        field.sharpness = (BASIS / 5 * torch.exp(torch.tanh(sharpening)))[:, None]
        inputs = {"adjoint_params": (field.gates, field.tilt, field.center, field.sharpness)}
        start = torch.stack([(y - controls[1]) * torch.exp(limited[0]), limited[0]])
        z, log_slope = solve(
            field, start, span, **settings, **(inputs if solve is torchdiffeq.odeint_adjoint else {})
        )[-1]
        latent = z + controls[0] + linear
        log_hazard = torch.nn.functional.logsigmoid(latent) + log_slope - y
        loss = (torch.nn.functional.softplus(latent) - observed * log_hazard).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        return loss.item()

    return step


def our_step(solver):
    seen = Observations(time, None, None, None, np.where(event, 0, -1), event, np.zeros(ROWS))
    batches = jax.tree.map(
        lambda a: np.tile(a, (CHUNK, 1, *[1] * a.ndim)), Batch(x, seen, np.full(ROWS, 1 / ROWS))
    )
    objective = Likelihood(TimeScale(1.0, 1.0, np.zeros(0)).in_own_unit(1), np.zeros((1, 1)))
    problem = PenalisedLoss(
        (flow,), objective, solver, Regularisation(*np.zeros((len(Regularisation._fields), 1, len(vector))))
    )
    steps = bind(train_steps, problem, ONE_DEVICE, threads=False)  # as a fit of this size has it
    arguments = on_device((problem.start(vector[None]), batches, Hyperparameters(*np.zeros((5, CHUNK, 1)))))
    return lambda: np.asarray(steps(*arguments)[1])[0, 0]


def race(ours, theirs):
    """The least seconds for a step of each. They take turns, so both meet the same state of the machine."""
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-3)
    rounds = []
    for threads in (1, 2) * 15:
        torch.set_num_threads(threads)
        rounds.append((timed(ours, repeats=10)[0] / CHUNK, timed(theirs, repeats=10)[0]))
    return np.min(rounds, axis=0).tolist()


fixed = {"method": "rk4", "options": {"step_size": 1 / STEPS}}
adaptive = {"method": "dopri5", "rtol": TOLERANCE, "atol": TOLERANCE, "adjoint_options": {"norm": "seminorm"}}
rows = []
for label, solver, solve, settings in (
    ("Fixed steps, backpropagation", Solver(STEPS), torchdiffeq.odeint, fixed),
    (
        "Fixed steps, adjoint against adjoint",
        Solver(STEPS, adjoint="backsolve"),
        torchdiffeq.odeint_adjoint,
        fixed,
    ),
    (
        "Adaptive, adjoint against adjoint",
        Solver(STEPS, TOLERANCE, "backsolve"),
        torchdiffeq.odeint_adjoint,
        adaptive,
    ),
):
    ours, theirs = race(our_step(solver), torch_step(solve, **settings))
    rows.append([label, 1e3 * ours, 1e3 * theirs, theirs / ours])
print_table(["Step", "survflow, ms", "PyTorch, ms", "Ratio"], rows, digits=3)
