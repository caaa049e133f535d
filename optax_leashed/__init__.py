"""Leashed, the parameter-free algorithm of Cutkosky (2019), as Optax transformations."""

from optax_leashed._certificate.bounds import regret_bound
from optax_leashed._certificate.certificate import certificate
from optax_leashed._certificate.tracking import track_regret
from optax_leashed._core.foreign import as_part, learner
from optax_leashed._core.protocol import Facts, Feedback, Part, reduction
from optax_leashed._inspect import diagnostics, eval_params
from optax_leashed._networks.adam import adam_direction
from optax_leashed._networks.soap import scale_by_soap
from optax_leashed._networks.tune_scale import tune_scale
from optax_leashed._optimizers import bounded, leashed, leashed_adam, leashed_cocob, leashed_soap
from optax_leashed._paper.averaging import with_averaging
from optax_leashed._paper.centring import centred_betting
from optax_leashed._paper.coin_betting import coin_betting
from optax_leashed._paper.constrain import constrain
from optax_leashed._paper.dimension_free import dimension_free
from optax_leashed._paper.fading import with_fading
from optax_leashed._paper.guarantee import with_guarantee
from optax_leashed._paper.leash import leash
from optax_leashed._paper.online_to_batch import online_to_batch
from optax_leashed._paper.remove_hints import remove_hints
from optax_leashed._paper.tanh_betting import tanh_betting
from optax_leashed._paper.unit_ball import unit_ball
from optax_leashed._play import play
from optax_leashed._upgrade.upgrade import upgrade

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
    "with_guarantee",
]
