"""The protocol that every learner and reduction follows, ours or a user's."""

# ruff: noqa: F401
from optax_leashed._protocol.adapter import Learner, LearnerState
from optax_leashed._protocol.bounds import Bound, Facts, Theorem, unchanged
from optax_leashed._protocol.feedback import Feedback, Ground, first_given, required_params
from optax_leashed._protocol.foreign import as_part, learner, opened
from optax_leashed._protocol.part import Part
from optax_leashed._protocol.reduction import reduction
