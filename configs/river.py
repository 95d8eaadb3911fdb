"""A conceptual model of a catchment, by days: snow, soil, a fast and a slow store, and a channel.

The state holds the square root of each store's water in mm. A constant error of the root is an
error of the water that grows with it, and no analysis can make the water negative. Snow lies in
three bands of height. `recent` is the temperature of the last weeks, in degrees C, and `runoff` is
that of the day which has just ended, in mm.
"""

import jax
import jax.numpy as jnp

BANDS = ("low_snow", "middle_snow", "high_snow")
STORES = ("soil", "fast", "slow", "channel")


def step(
    state,
    k,
    forcing,
    catch=1.0,  # the catchment's precipitation over the measured one
    thaw=1.0,  # its logarithm is the temperature, in degrees C, between snow and rain
    relief=2.0,  # degrees from one band to the next
    melt=3.0,  # mm a day for each degree above the thaw
    rain_melt=0.05,  # the same, for each mm of rain
    sun_melt=0.3,  # the same, for each mm of potential evaporation, which follows the sunshine
    forgetting=0.2,  # of `recent`, per day
    chill=0.3,  # how far each degree of recent frost holds the melt back
    capacity=300.0,  # mm in the soil, at which three quarters of the water run off
    sharpness=2.0,  # of the change from a soil that takes all water to one that takes none
    evaporation=1.0,  # from a soil at its capacity, over the potential one
    quickflow=0.3,  # this and the next three are rates, per day
    percolation=0.1,
    baseflow=0.03,
    routing=1.0,
    doubling=30.0,  # mm in the fast store or the channel, at which its rate has doubled
):
    snow = jnp.stack([state[name] for name in BANDS]) ** 2
    soil, fast, slow, channel = (state[name] ** 2 for name in STORES)
    falling, temperature = catch * forcing["precipitation"], forcing["temperature"]
    warmth = (
        temperature - jnp.log(thaw) + relief * jnp.linspace(1, -1, 3).reshape(3, *[1] * soil.ndim)
    )
    recent = state["recent"] + drained(temperature - state["recent"], forgetting)

    rain = falling * jax.nn.sigmoid(warmth / 1.5)
    snow += falling - rain
    degrees = jax.nn.softplus(warmth - chill * jax.nn.softplus(-recent))
    rate = melt + rain_melt * rain + sun_melt * forcing["pet"]
    melted = drained(snow, rate * degrees / (snow + 10))

    water = jnp.mean(rain + melted, axis=0)
    excess = water * jnp.tanh(((soil + water / 2) / capacity) ** sharpness)
    soil += water - excess
    evaporated = drained(soil, evaporation * forcing["pet"] / capacity)

    fast += excess
    quickflow = quickflow * (1 + fast / doubling)
    leaving = drained(fast, quickflow + percolation)
    quick = leaving * quickflow / (quickflow + percolation)
    slow += leaving - quick
    base = drained(slow, baseflow)
    channel += quick
    routed = drained(channel, routing * (1 + channel / doubling))

    left = *(snow - melted), soil - evaporated, fast - leaving, slow - base, channel - routed
    # The small number keeps the derivative of an empty store finite.
    roots = {name: jnp.sqrt(x + 1e-4) for name, x in zip(BANDS + STORES, left, strict=True)}
    return roots | {"recent": recent, "runoff": routed + base}


def drained(store, rate):
    """What a linear reservoir loses in a day."""
    return store * -jnp.expm1(-rate)
