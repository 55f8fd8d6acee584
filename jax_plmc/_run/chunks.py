"""Carry out an eager run in compiled chunks, with the bar and the saves between them."""

from jax_plmc._engine import Ensemble, Outcome, allocate
from jax_plmc._run.progress import progress_bar
from jax_plmc._storage import Checkpoint

_CHUNK_SECONDS = 0.5  # How long the bar, a save or Ctrl-C may have to wait.
_FIRST_CHUNK_WORK = 2**24  # Array entries; about a tenth of a second at worst.


def run_chunks(
    ensemble: Ensemble, checkpoint: Checkpoint | None = None, progress: bool | None = False
) -> Outcome:
    """Run a started ensemble to the end of its job."""
    job, placement, block = ensemble.job, ensemble.placement, ensemble.plan.block
    shape = (job.num_chains, job.draws_by(job.num_steps), job.layout.dim)
    draws = allocate(shape, job.layout.dtype)
    done = checkpoint.open(ensemble, draws) if checkpoint else 0
    target = min(_CHUNK_SECONDS, checkpoint.interval) if checkpoint else _CHUNK_SECONDS

    def chunk_length() -> int:
        work = job.num_chains * (job.cost.work + job.cost.noise_size) * job.stepper.gradients
        steps = int(ensemble.pace * target) if ensemble.pace else _FIRST_CHUNK_WORK // work
        return min(max(steps // block, 1) * block, 2**30)

    done_by_leader, length = placement.agree(done, chunk_length())
    if done_by_leader != done:
        raise ValueError("The processes see different checkpoints. Give all one shared folder.")

    show = progress if placement.leads else False
    with progress_bar(show, "sampling", job.num_steps, initial=done) as bar:
        while done < job.num_steps:
            stop = min(done + length, job.num_steps)
            if job.thin:
                room = job.draws_by(done) + ensemble.plan.capacity
                stop = stop if job.draws_by(stop) <= room else job.burn_in + room * job.thin
            ensemble.advance(done, stop, draws)
            bar.update(stop - done)
            done = stop
            due = checkpoint is not None and (checkpoint.due() or done == job.num_steps)
            length, save = placement.agree(chunk_length(), due)
            if checkpoint and save:
                checkpoint.save(ensemble, draws, done)
    return job.outcome(ensemble.carry(), ensemble.positions, draws)
