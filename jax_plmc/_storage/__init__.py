"""Checkpoints."""

from jax_plmc._storage.checkpoint import Checkpoint
from jax_plmc._storage.files import check_writable, header_of, read, refusal, replacing, write
from jax_plmc._storage.format_2 import bounds_for, stored_dtype, stored_format
from jax_plmc._storage.identity import digest, identity_of
from jax_plmc._storage.lock import locked
