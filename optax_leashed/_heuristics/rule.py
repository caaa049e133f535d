"""The constants of `tune_scale` that are no option of it. Only the ablations change them."""

from typing import NamedTuple


class Rule(NamedTuple):
    slack: float = 10.0  # a gradient above this many hints is a spike
    settling: float = 30.0  # after about this many steps, the gradients' unit stops fading
    wander: float = 0.9  # the leash closes as this times the params' size over sqrt(t)
    usual_stride: float = 0.1  # a base that moves the params twice as far gets half the leash
    is_betting: bool = True  # or else every round is a win, and the step size is the leash
    hurry: float = 5.0  # the rounds that each counts for, while the step size is negligible
    following: float = 1.0  # the power of the params' growth that the best bet follows
    lag_threshold: float = 2.0  # in standard errors; a lag beyond it makes the average forget
    bet_forgetting: float = 0.5  # the power of the average's memory that the best bet keeps
    hardest_brake: float = 0.0625  # the least share of the step that the brake leaves
