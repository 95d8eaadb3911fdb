"""A conceptual model of a catchment, by days: snow, soil, a fast and a slow store, and a channel.

The state holds the square root of each store's water in mm. A constant error of the root is an
error of the water that grows with it, and no analysis can make the water negative. `runoff` is that
of the day which has just ended, in mm.
"""

import jax
import jax.numpy as jnp

STORES = ("snow", "soil", "fast", "slow", "channel")


def step(
    state,
    k,
    forcing,
    catch=1.0,  # the catchment's precipitation over the measured one
    thaw=1.0,  # its logarithm is the temperature, in degrees C, between snow and rain
    melt=3.0,  # mm a day for each degree above that
    rain_melt=0.05,  # the same, for each mm of rain
    capacity=200.0,  # mm in the soil, at which half of the water runs off
    sharpness=4.0,  # of the change from a soil that takes all water to one that takes none
    evaporation=1.0,  # from a soil at its capacity, over the potential one
    quickflow=0.3,  # this and the next three are rates, per day
    percolation=0.1,
    baseflow=0.03,
    routing=1.0,
    doubling=30.0,  # mm in the fast store or the channel, at which its rate has doubled
):
    snow, soil, fast, slow, channel = (state[name] ** 2 for name in STORES)
    falling, warmth = catch * forcing["precipitation"], forcing["temperature"] - jnp.log(thaw)

    rain = falling * jax.nn.sigmoid(warmth / 1.5)
    snow += falling - rain
    melted = drained(snow, (melt + rain_melt * rain) * jax.nn.softplus(warmth) / (snow + 10))

    water = rain + melted
    excess = water * jax.nn.sigmoid(sharpness * ((soil + water / 2) / capacity - 1))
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

    left = snow - melted, soil - evaporated, fast - leaving, slow - base, channel - routed
    # The small number keeps the derivative of an empty store finite.
    roots = {name: jnp.sqrt(x + 1e-4) for name, x in zip(STORES, left, strict=True)}
    return roots | {"runoff": routed + base}


def drained(store, rate):
    """What a linear reservoir loses in a day."""
    return store * -jnp.expm1(-rate)
