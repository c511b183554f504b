"""BlackJAX's samplers for many chains. Each shows every iteration's positions to `watch`."""

import functools
from unittest import mock

import jax
import numpy as np


def chees(key, logdensity, starts, num_steps, watch, metric="diagonal"):
    import blackjax
    import optax

    adaptation = blackjax.chees_adaptation(
        logdensity,
        len(starts),
        mass_matrix_estimation=metric,
        adaptation_info_fn=lambda states, *_: watch(states.position),
    )
    (states, settings), seen = adaptation.run(key, starts, 0.1, optax.adam(0.1), num_steps)
    return blackjax.dynamic_hmc(logdensity, **settings), states, seen


def meads(key, logdensity, starts, num_steps, watch):
    import blackjax

    adaptation = blackjax.meads_adaptation(
        logdensity, len(starts), adaptation_info_fn=lambda states, *_: watch(states.position)
    )
    (states, settings), seen = adaptation.run(key, starts, num_steps)
    return blackjax.ghmc(logdensity, **settings), states, seen


def laps(key, logdensity, starts, num_steps, watch):
    """It draws its own starts from the same law. `watch` runs under `vmap`."""
    from blackjax.adaptation.laps import laps

    num_chains, dim = starts.shape
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("chains",))

    def start(key):
        return jax.random.uniform(key, (dim,), minval=-2, maxval=2)

    lengths = num_steps // 4, num_steps
    # Its check of which values vary by device would refuse a density with a scan.
    with mock.patch("blackjax.eca.shard_map", functools.partial(jax.shard_map, check_vma=False)):
        return laps(logdensity, start, dim, *lengths, num_chains, mesh, key, all_chains_info=watch)


def tuned(name, key, logdensity, starts):
    """After a long warm-up: a chain's step, all chains' states, and the rounds of a step."""
    from blackjax.mcmc import adjusted_mclmc, integrators

    if name == "MEADS":
        kernel, states, _ = meads(key, logdensity, starts, 1000, lambda _: None)
        return kernel.step, states, 1
    if name == "ChEES":
        kernel, states, _ = chees(key, logdensity, starts, 200, lambda _: None)
        step = jax.jit(jax.vmap(kernel.step))
        counts = []
        for own in jax.random.split(key, (16, len(starts))):
            states, info = step(own, states)
            counts.append(np.max(info.num_integration_steps))
        return kernel.step, states, np.mean(counts)

    # LAPS returns no kernel, so this is the one of its second phase, with the settings it found.
    info, rounds_per_leap, _, states = laps(key, logdensity, starts, 2000, None)
    step_size, leaps = (info["phase_2"][name][-1] for name in ("step_size", "steps_per_sample"))
    scheme = "mclachlan" if rounds_per_leap == 2 else "omelyan"
    kernel = adjusted_mclmc.build_kernel(integrator=getattr(integrators, f"isokinetic_{scheme}"))
    states = jax.device_get(states)
    step = functools.partial(
        kernel,
        logdensity_fn=logdensity,
        step_size=float(step_size),
        integration_steps_params=(int(leaps),),
        inverse_mass_matrix=np.var(states.position, 0),
        L_proposal_factor=1.25,
    )
    return step, states, rounds_per_leap * int(leaps)


def draw(key, states, step, num_draws, thin=1):
    """The positions of a tuned kernel's chains, by (chain, draw)."""

    def move(states, key):
        return jax.vmap(step)(jax.random.split(key, len(states.position)), states)[0], None

    def record(states, keys):
        states, _ = jax.lax.scan(move, states, keys)
        return states, states.position

    return jax.lax.scan(record, states, jax.random.split(key, (num_draws, thin)))[1].swapaxes(0, 1)
