"""The peers of `benchmarks.accelerator`. Each returns draws by (chain, draw), on a `Clock`."""

import functools
import importlib
import threading
from unittest import mock

import jax
import numpy as np

from benchmarks import cross_chain
from benchmarks.samplers import timed

SHORT_SECONDS = 3


def timed_warm(function, *args):
    """A short call is timed twice, since the first may still load code or compile."""
    value, seconds = timed(function, *args)
    if seconds < SHORT_SECONDS:
        seconds = min(seconds, timed(function, *args)[1])
    return value, seconds


class Clock:
    """Adds up compilation and run time. It calls `give_up` when the latter passes `limit`."""

    def __init__(self, limit, give_up):
        self.seconds, self.compilation, self._limit, self._give_up = 0.0, 0.0, limit, give_up

    def call(self, function, *args):
        # This fills the cache of `jit`. The executable itself fails on LAPS's closures.
        compiled = jax.jit(function)
        self.compilation += timed(lambda: compiled.lower(*args).compile())[1]

        def watched():
            alarm = threading.Timer(self._limit - self.seconds, self._give_up)
            alarm.start()
            try:
                return jax.block_until_ready(compiled(*args))
            finally:
                alarm.cancel()

        value, seconds = timed_warm(watched)
        self.seconds += seconds
        return value


def chees(clock, key, logdensity, starts, num_warmup, num_draws, metric):
    def run(key, starts):
        early, late = jax.random.split(key)
        tuned = cross_chain.chees(early, logdensity, starts, num_warmup, lambda _: None, metric)
        return cross_chain.draw(late, tuned[1], tuned[0].step, num_draws)

    return clock.call(run, key, starts)


def laps(clock, key, logdensity, starts, num_warmup, num_draws, num_steps):
    """It cannot be jitted whole. So its loops are timed, and what lies between them is free."""
    module = importlib.import_module("blackjax.adaptation.laps")
    (num_chains, dim), run_eca = starts.shape, module.run_eca

    def timed_shard_map(function, **options):
        # The check of which values vary by device would refuse a density with a scan.
        return functools.partial(clock.call, jax.shard_map(function, check_vma=False, **options))

    def run_phase(*args, early_stop=False):
        # Only the second phase gives draws, so the first need not store positions.
        return run_eca(*args[:-1], None if early_stop else lambda x: x, early_stop=early_stop)

    # It draws its own starts under `vmap`. This rule hands it the common ones.
    start = jax.custom_batching.custom_vmap(lambda key: starts[0])
    start.def_vmap(lambda *_: (starts, True))

    # A step of the first phase is one gradient. One of the second has two for each of `num_steps`.
    lengths = 5 * num_warmup, (num_warmup // 10 + num_draws) * 2 * num_steps
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("chains",))
    with (
        mock.patch("blackjax.eca.shard_map", timed_shard_map),
        mock.patch.object(module, "run_eca", run_phase),
    ):
        info, *_ = module.laps(
            logdensity, start, dim, *lengths, num_chains, mesh, key, steps_per_sample=num_steps
        )
    return np.asarray(info["phase_2"]["all_chains_info"])[-num_draws:].swapaxes(0, 1)


def blackjax_nuts(clock, key, logdensity, starts, num_warmup, num_draws, dense):
    import blackjax

    adaptation = blackjax.window_adaptation(
        blackjax.nuts, logdensity, not dense, adaptation_info_fn=lambda *_: None
    )

    def chain(key, start):
        early, late = jax.random.split(key)
        (state, settings), _ = adaptation.run(early, start, num_warmup)

        def step(state, key):
            state, _ = blackjax.nuts(logdensity, **settings).step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(late, num_draws))[1]

    return clock.call(jax.vmap(chain), jax.random.split(key, len(starts)), starts)


def numpyro_nuts(clock, key, logdensity, starts, num_warmup, num_draws, dense):
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda x: -logdensity(x), dense_mass=dense)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    def chain(key, start):
        state = kernel.init(key, num_warmup, start)
        return jax.lax.scan(step, state, length=num_warmup + num_draws)[1][num_warmup:]

    return clock.call(jax.vmap(chain), jax.random.split(key, len(starts)), starts)


# Each has two forms, since neither is the better on every posterior.
PEERS = {
    "chees": functools.partial(chees, metric="diagonal"),
    "chees-identity": functools.partial(chees, metric=None),
    "laps": functools.partial(laps, num_steps=15),
    "laps-short": functools.partial(laps, num_steps=4),
    "blackjax-nuts": functools.partial(blackjax_nuts, dense=False),
    "blackjax-nuts-dense": functools.partial(blackjax_nuts, dense=True),
    "numpyro-nuts": functools.partial(numpyro_nuts, dense=False),
    "numpyro-nuts-dense": functools.partial(numpyro_nuts, dense=True),
}
