"""Each entry's mean, standard deviation and Monte Carlo error, from a run's sums."""

from typing import NamedTuple

import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._engine import Job, Stretches, pool
from jax_plmc._types import Numbers, Position


class EntryMoments(NamedTuple):
    """Over all chains and all steps after burn-in. Each is a pytree like the position.

    Attributes:
        mean: For an angle, the direction of its mean unit vector.
        sd: For an angle, √(−2 ln R) radians, where R is the length of that vector.
        mcse: The Monte Carlo standard error of `mean`.
    """

    mean: Position
    sd: Position
    mcse: Position


@np.errstate(all="ignore")
def read_moments(job: Job, stretches: Stretches, live: Numbers) -> EntryMoments:
    """Pool the live chains."""

    def measure(some: Stretches) -> EntryMoments:
        xp = array_module(some, live)
        some = some.centred(live)
        mean, variance = (a[0, 0] for a in some.summed_up(live))
        error = pool(some.first, live, some.lengths, job.linked)[1]
        if some.radian is not None:
            square = some.units[0, 0] ** 2
            spread = some.pick(xp.minimum(variance / square, 1), 0 * variance)
            error = error / xp.sqrt(some.resultant_squared(variance))
            variance = some.pick(-square * xp.log1p(-spread), variance)
        return EntryMoments(mean, xp.sqrt(variance), error)

    flat = stretches.by_entry(measure)
    layout = job.layout
    plain = layout.plain.unravel
    return EntryMoments(layout.within(None).unravel(flat.mean), plain(flat.sd), plain(flat.mcse))
