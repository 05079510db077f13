"""The weighted lasso on a batch of neighbourhoods, as pure JAX functions.

A neighbourhood is the k rows nearest to one query point, and each has a lasso of its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_DENSE_RATIO = 16  # if the table has at most this many times k rows, multiplying by all of it beats gathering


class Moments(NamedTuple):
    """All that the lasso needs of each neighbourhood. Products are centred, weighted and divided by k."""

    gram: Float[Array, "rows d d"]
    cross: Float[Array, "rows d"]
    x_mean: Float[Array, "rows d"]
    y_mean: Float[Array, " rows"]


@jax.jit
def local_lasso(
    offsets: Float[Array, "rows k d"],
    y: Float[Array, "rows k"],
    weights: Float[Array, "rows k"],
    alpha: float | Float[Array, " rows"],
) -> tuple[Float[Array, " rows"], Float[Array, "rows d"]]:
    """For each row, the r and b that minimise (1 / 2k) sum w (y - r - b'offset)^2 + alpha |b|_1.

    Work grows with the cube of d. `knn_gradient` also handles thousands of columns, by solving on a few at a
    time.

    Args:
        offsets: Each query point's k neighbours, minus that point.
        y: The neighbours' responses.
        weights: The neighbours' weights w, which are not rescaled.
        alpha: The penalty: one number, or one for each row.

    Returns:
        The value r and the gradient b at each query point.
    """
    found = moments(offsets, y, weights / y.shape[1])
    slopes, _ = solve(found.gram, found.cross, jnp.broadcast_to(alpha, len(y)))
    return found.y_mean - jnp.sum(slopes * found.x_mean, axis=1), slopes


def moments(
    x: Float[Array, "rows k d"], y: Float[Array, "rows k"], shares: Float[Array, "rows k"]
) -> Moments:
    """The moments of each neighbourhood. `shares` are the weights divided by k."""
    # Values are measured from the heaviest neighbour, so that a column that is constant in the neighbourhood
    # becomes exactly zero.
    anchor = jnp.take_along_axis(x, jnp.argmax(shares, axis=1)[:, None, None], axis=1)
    total = jnp.sum(shares, axis=1, keepdims=True)
    unit = shares / jnp.where(total > 0, total, 1)
    x_mean = jnp.einsum("rk,rkd->rd", unit, x - anchor, precision="highest")
    y_mean = jnp.sum(unit * y, axis=1)
    centred = (x - anchor - x_mean[:, None]) * jnp.sqrt(shares)[:, :, None]
    return Moments(
        gram=jnp.einsum("rkd,rke->rde", centred, centred, precision="highest"),
        cross=jnp.einsum(
            "rkd,rk->rd", centred, (y - y_mean[:, None]) * jnp.sqrt(shares), precision="highest"
        ),
        x_mean=x_mean + anchor[:, 0],
        y_mean=y_mean,
    )


@jax.jit
def gather_moments(
    table: Float[Array, "n columns"],
    members: Int[Array, "rows k"],
    y: Float[Array, "rows k"],
    shares: Float[Array, "rows k"],
    columns: Int[Array, "rows d"] | None = None,
) -> Moments:
    """The moments of rows `members` of `table`, in all its columns or in each neighbourhood's own."""
    return moments(
        table[members] if columns is None else table[members[:, :, None], columns[:, None]], y, shares
    )


@jax.jit
@jax.vmap
def solve(
    gram: Float[Array, "d d"], cross: Float[Array, " d"], alpha: Float[Array, ""]
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """The lasso's slopes, and whether they meet its optimality conditions.

    Follows the piecewise linear path down to `alpha`, with one symmetric sweep of the Gram matrix for each
    column that enters or leaves. Unlike coordinate descent, correlated columns cost no extra steps. At the
    penalty a, `base + a * drift` is the slope of an active column and the residual covariance of any other.
    """
    size, steepest = len(cross), jnp.max(jnp.abs(cross))
    rounding, positions = 64 * jnp.finfo(gram.dtype).eps, jnp.arange(size)
    alpha = jnp.maximum(alpha, steepest * rounding / 16)
    spanned = rounding * jnp.diagonal(gram)  # a column with less variance left is a mix of the active ones

    def next_turn(table: Array, base: Array, drift: Array, signs: Array) -> Array:
        enters = jnp.abs(base) / jnp.maximum(1 - jnp.sign(base) * drift, rounding)
        leaves = jnp.where(base * signs < 0, jnp.abs(base) / jnp.maximum(drift * signs, 1e-30), 0)
        return jnp.where(signs != 0, leaves, jnp.where(jnp.diagonal(table) > spanned, enters, 0))

    def turn(state: Any) -> Any:
        table, base, drift, signs, penalties, steps = state
        j = jnp.argmax(penalties)
        own, entering = positions == j, signs[j] == 0
        sign = jnp.where(entering, jnp.sign(base[j]), 0)
        pivot = table[j, j]
        column = jnp.where(own, jnp.where(entering, -1, 1), table[j])
        table = jnp.where(own[:, None] | own[None], 0, table) - jnp.outer(column, column / pivot)
        base = jnp.where(own, 0, base) - column * (base[j] / pivot)
        drift = jnp.where(own, signs, drift) - column * ((drift[j] - sign) / pivot)
        signs = jnp.where(own, sign, signs)
        return table, base, drift, signs, next_turn(table, base, drift, signs), steps + 1

    zeros = jnp.zeros_like(cross)
    table, base, drift, signs, _, _ = jax.lax.while_loop(
        lambda state: (jnp.max(state[4]) > alpha) & (state[5] < 16 * size),
        turn,
        (gram, cross, zeros, zeros, next_turn(gram, cross, zeros, zeros), jnp.array(0)),
    )

    def excess(slopes: Array) -> Array:
        return cross - jnp.matmul(gram, slopes, precision="highest") - alpha * signs

    # One round of refinement removes the rounding that the sweeps piled up.
    active = jnp.abs(signs)
    slopes = active * (base + alpha * drift)
    slopes -= active * jnp.matmul(table, active * excess(slopes), precision="highest")
    return slopes, jnp.max(jnp.abs(excess(slopes)) - alpha * (1 - active)) <= 1e-3 * steepest


@functools.partial(jax.jit, static_argnames="width")
def screen(
    table: Float[Array, "n columns"],
    members: Int[Array, "rows k"],
    y: Float[Array, "rows k"],
    shares: Float[Array, "rows k"],
    columns: Int[Array, "rows d"],
    slopes: Float[Array, "rows d"],
    *,
    width: int,
) -> tuple[Int[Array, "rows width"], Float[Array, " rows"]]:
    """The `width` columns to solve on next, and the largest residual covariance outside `columns`.

    Slopes found on `columns` solve the whole problem if that covariance is within the penalty.
    """
    rows = jnp.arange(len(members))[:, None]
    chosen = table[members[:, :, None], columns[:, None]]
    residuals = y - jnp.einsum("rkd,rd->rk", chosen, slopes, precision="highest")
    total = jnp.sum(shares, axis=1, keepdims=True)
    residuals -= jnp.sum(shares * residuals, axis=1, keepdims=True) / jnp.where(total > 0, total, 1)
    residuals *= shares
    if spreads(len(table), members.shape[1]):
        # Padding repeats a member with no weight, so the order of these additions cannot matter.
        spread = jnp.zeros((len(members), len(table)), table.dtype).at[rows, members].add(residuals)
        pull = jnp.abs(jnp.matmul(spread, table, precision="highest"))
    else:
        pull = jnp.abs(jnp.einsum("rk,rkc->rc", residuals, table[members], precision="highest"))
    keep = jnp.where(slopes != 0, jnp.inf, pull[rows, columns])
    outside = jnp.max(pull.at[rows, columns].set(0), axis=1)
    return jax.lax.top_k(pull.at[rows, columns].set(keep), width)[1], outside


def spreads(rows: int, k: int) -> bool:
    """Whether `screen` multiplies by the whole table, rather than holding each neighbourhood's rows."""
    return rows <= _DENSE_RATIO * k
