"""The short JAX scripts that a user would write for Lorenz-96, all observed with R = I."""

import jax
import jax.numpy as jnp
import optax


def _tendency(x: jax.Array) -> jax.Array:
    return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8


def step(x: jax.Array, dt: float = 0.05) -> jax.Array:
    k1 = _tendency(x)
    k2 = _tendency(x + dt / 2 * k1)
    k3 = _tendency(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + _tendency(x + dt * k3))


@jax.jit
def etkf(members: jax.Array, values: jax.Array, inflation: float) -> jax.Array:
    """The analysis means, with an observation at every step."""

    def cycle(members: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        members, N = step(members), len(members)
        mean = members.mean(axis=0)
        X = members - mean
        s, U = jnp.linalg.eigh(X @ X.T + (N - 1) * jnp.eye(N))
        mean += (U / s) @ (U.T @ (X @ (y - mean))) @ X
        return mean + inflation * (U * jnp.sqrt((N - 1) / s)) @ U.T @ X, mean

    return jax.lax.scan(cycle, members, values)[1]


@jax.jit
def four_d_var(first: jax.Array, L: jax.Array, values: jax.Array, rtol: float) -> jax.Array:
    """The analysis at each window's end, for values (windows, times, n) four steps apart."""
    optimizer = optax.lbfgs()

    def path(x: jax.Array) -> jax.Array:
        def advance(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            x = jax.lax.scan(lambda x, _: (step(x), None), x, None, 4)[0]
            return x, x

        return jax.lax.scan(advance, x, None, values.shape[1])[1]

    def window(background: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        def cost(v: jax.Array) -> jax.Array:
            return (v @ v + jnp.sum((path(background + L @ v) - y) ** 2)) / 2

        def improve(carry: tuple) -> tuple:
            v, state, least = carry
            value, gradient = optax.value_and_grad_from_state(cost)(v, state=state)
            change, state = optimizer.update(
                gradient, state, v, value=value, grad=gradient, value_fn=cost
            )
            return v + change, state, jnp.where(least < 0, rtol * jnp.linalg.norm(gradient), least)

        def is_far(carry: tuple) -> jax.Array:
            count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count < 200) & (jnp.linalg.norm(gradient) > carry[2])

        zero = jnp.zeros_like(background)
        v = jax.lax.while_loop(is_far, improve, (zero, optimizer.init(zero), -1.0))[0]
        end = path(background + L @ v)[-1]
        return end, end

    return jax.lax.scan(window, first, values)[1]
