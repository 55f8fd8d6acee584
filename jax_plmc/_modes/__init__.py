"""Separate modes: the search for them, and the ladder that joins them. It all runs on the host."""

from jax_plmc._modes.angles import look_on_circles, stuck_on_circles, try_on_circles
from jax_plmc._modes.ladder import temper
from jax_plmc._modes.multistart import Multistart
from jax_plmc._modes.search import Modes, look_among_chains, look_for_modes, try_candidates
from jax_plmc._modes.symmetries import find_fold, folded, in_words
