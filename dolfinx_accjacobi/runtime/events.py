"""The events that -log_view shows, and its counts of the messages that PETSc does not send."""

from petsc4py import PETSc

from . import native

SETUP = PETSc.Log.Event("AccJacobiSetUp")
SOLVE_J = PETSc.Log.Event("AccJacobiSolveJ")
PRODUCT = PETSc.Log.Event("AccJacobiProduct")
REDUCE = PETSc.Log.Event("AccJacobiReduce")

_SENT, _SENT_BYTES, _RECEIVED, _RECEIVED_BYTES, _COLLECTIVES = map(
    native.log_counter, ("isend_ct", "isend_len", "irecv_ct", "irecv_len", "allreduce_ct")
)


def count_messages(sent: tuple[int, int], received: tuple[int, int]) -> None:
    """Each pair is a number of messages, and their bytes."""
    _SENT.value += sent[0]
    _SENT_BYTES.value += sent[1]
    _RECEIVED.value += received[0]
    _RECEIVED_BYTES.value += received[1]


def count_collectives(count: int) -> None:
    _COLLECTIVES.value += count
