"""The protocol that every learner and reduction follows, ours or a user's."""

# ruff: noqa: F401
from optax_leashed._part.adapter import LearnerState, transformation
from optax_leashed._part.facts import Facts
from optax_leashed._part.feedback import Feedback, required_params
from optax_leashed._part.part import Part, Traits
from optax_leashed._part.proof import Bound, NoProof, proof
from optax_leashed._part.reduction import reduction, with_traits
