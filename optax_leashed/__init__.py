"""Leashed, the parameter-free algorithm of Cutkosky (2019), as Optax transformations."""

from optax_leashed._compat.upgrade import upgrade
from optax_leashed._evaluate import eval_params
from optax_leashed._guarantee.certificate import certificate
from optax_leashed._guarantee.promise import regret_bound
from optax_leashed._guarantee.tracking import track_regret
from optax_leashed._inspect import diagnostics
from optax_leashed._learners.coin_betting import coin_betting
from optax_leashed._learners.tanh_betting import tanh_betting
from optax_leashed._learners.unit_ball import unit_ball
from optax_leashed._networks.adam import adam_direction
from optax_leashed._networks.soap import scale_by_soap
from optax_leashed._networks.tune_scale import tune_scale
from optax_leashed._optimizers import bounded, leashed, leashed_adam, leashed_cocob, leashed_soap
from optax_leashed._play import play
from optax_leashed._protocol import Facts, Feedback, Part, as_part, learner, reduction
from optax_leashed._reductions.averaging import with_averaging
from optax_leashed._reductions.centring import centred_betting
from optax_leashed._reductions.constrain import constrain
from optax_leashed._reductions.dimension_free import dimension_free
from optax_leashed._reductions.fading import with_fading
from optax_leashed._reductions.hints import remove_hints
from optax_leashed._reductions.leash import leash
from optax_leashed._reductions.online_to_batch import online_to_batch

__all__ = [
    "Facts",
    "Feedback",
    "Part",
    "adam_direction",
    "as_part",
    "bounded",
    "centred_betting",
    "certificate",
    "coin_betting",
    "constrain",
    "diagnostics",
    "dimension_free",
    "eval_params",
    "learner",
    "leash",
    "leashed",
    "leashed_adam",
    "leashed_cocob",
    "leashed_soap",
    "online_to_batch",
    "play",
    "reduction",
    "regret_bound",
    "remove_hints",
    "scale_by_soap",
    "tanh_betting",
    "track_regret",
    "tune_scale",
    "unit_ball",
    "upgrade",
    "with_averaging",
    "with_fading",
]
