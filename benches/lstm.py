"""Training windows per second of lstm_fit, against JAX on the same network and cores.

The network has 14 features, the age and the padding flag, 32 cells and a window of 40 rows; it trains
on batches of 128 with clipped AdamW, in single precision. Our time is the whole process, from Parquet.
JAX has its rows in memory and a whole epoch compiled ahead. Its time is the best of
several ways to write the cell, and it trains an ensemble as one vectorised model.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from harness import median_run, ratio, timed

LIVES, ROWS, FEATURES, HIDDEN, WINDOW, BATCH, CAP, EPOCHS = 64, 201, 14, 32, 40, 128, 125, 8
INPUTS, WINDOWS = FEATURES + 2, LIVES * (ROWS - 1)
Tree = Any  # Nested tuples of JAX arrays.


def loss(weights: Tree, windows: Tree, left: Tree, hoist: bool) -> Tree:
    """With `hoist`, the inputs of all steps are multiplied at once."""
    cell, head, bias = weights

    def step(state: Tree, x: Tree) -> Tree:
        hidden, memory = state
        sums = x + hidden @ cell[INPUTS:] if hoist else jnp.concatenate([x, hidden], axis=1) @ cell
        i, f, g, o = jnp.split(sums, 4, axis=1)
        memory = jax.nn.sigmoid(f) * memory + jax.nn.sigmoid(i) * jnp.tanh(g)
        return (jax.nn.sigmoid(o) * jnp.tanh(memory), memory), None

    zeros = jnp.zeros((BATCH, HIDDEN))
    (hidden, _), _ = jax.lax.scan(step, (zeros, zeros), windows @ cell[:INPUTS] if hoist else windows)
    log_scale, raw_shape = (hidden @ head + bias).T
    log_shape = 3 * jnp.tanh(raw_shape / 3)
    u = jnp.exp(log_shape) * (jnp.log(jnp.minimum(left, CAP) / CAP) - log_scale)
    hazard = jnp.exp(jnp.minimum(u, 5)) * (1 + jnp.maximum(u - 5, 0))
    return jnp.mean(hazard - (left < CAP) * (u + log_shape))


def epoch(weights: Tree, batches: Tree, padded: Tree, hoist: bool) -> Tree:
    def update(state: Tree, ends: Tree) -> Tree:
        weights, means, squares = state
        life, row = jnp.divmod(ends, ROWS - 1)
        windows = padded[life, row + jnp.arange(WINDOW)[:, None]]
        slopes = jax.grad(loss)(weights, windows, ROWS - 1 - row, hoist)
        norm = jnp.maximum(1, jnp.sqrt(sum(jnp.sum(slope**2) for slope in slopes)))
        means = jax.tree.map(lambda m, s: 0.9 * m + 0.1 * s / norm, means, slopes)
        squares = jax.tree.map(lambda v, s: 0.99 * v + 0.01 * (s / norm) ** 2, squares, slopes)
        moves = jax.tree.map(lambda m, v: m / (jnp.sqrt(v) + 1e-8), means, squares)
        return (jax.tree.map(lambda w, m: w - 0.005 * (m + 0.4 * w), weights, moves), means, squares), None

    zeros = jax.tree.map(jnp.zeros_like, weights)
    return jax.lax.scan(update, (weights, zeros, zeros), batches)[0][0]


def jax_rate(x: Tree, members: int, hoist: bool) -> float:
    rng = np.random.default_rng(0)
    age = np.broadcast_to(np.linspace(-1.7, 1.7, ROWS)[:, None], (LIVES, ROWS, 1))
    padded = np.pad(np.concatenate([x, age, np.ones_like(age)], axis=2), ((0, 0), (WINDOW - 1, 0), (0, 0)))
    cell = rng.uniform(-0.14, 0.14, (members, INPUTS + HIDDEN, 4 * HIDDEN))
    weights = (cell, np.zeros((members, HIDDEN, 2)), np.zeros((members, 2)))
    batches = np.stack([rng.permutation(WINDOWS).reshape(-1, BATCH) for _ in range(members)])
    train: Tree = partial(epoch, hoist=hoist)
    if members == 1:
        weights, batches = jax.tree.map(lambda values: values[0], (weights, batches))
    else:
        train = jax.vmap(train, in_axes=(0, 0, None))
    arguments = jax.tree.map(jnp.asarray, (weights, batches, padded))
    compiled = jax.jit(train).lower(*arguments).compile()
    seconds = min(timed(lambda: compiled(*arguments)[0].block_until_ready())[0] for _ in range(2))
    return members * WINDOWS / seconds


def main() -> None:
    wear = np.linspace(0, 1, ROWS)[:, None] ** 3
    x = np.random.default_rng(0).standard_normal((LIVES, ROWS, FEATURES)) + 2 * wear
    life, time = np.divmod(np.arange(LIVES * ROWS), ROWS)
    columns = {f"x{at}": x[:, :, at].ravel() for at in range(FEATURES)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fleet.parquet"
        pq.write_table(pa.table({"life": life, "time": time, "failed": time == ROWS - 1} | columns), path)
        for members in (1, 2):
            sql = f"""SELECT model_param(lstm_fit(life, time, failed, features({", ".join(columns)}),
                window => {WINDOW}, stride => 1, hidden => {HIDDEN}, batch_size => {BATCH}, cap => {CAP},
                epochs => {EPOCHS}, ensemble => {members}, validate => false), 'iterations') AS updates
                FROM '{path}'"""
            done = median_run(sql, times=3)
            ours = members * done.rows[0]["updates"] * BATCH / done.seconds
            peer = max(jax_rate(x, members, hoist) for hoist in (False, True))
            print(f"ensemble of {members}: fleetlife {ours:,.0f} windows/s, JAX {peer:,.0f}")
            ratio(f"`lstm_fit`, an ensemble of {members}", "JAX", ours / peer, least=1)


if __name__ == "__main__":
    main()
