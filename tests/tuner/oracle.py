"""The rule in CONTRIBUTING.md, line by line: NumPy, float64, no code from the package."""

import numpy as np

from tests.oracle import norm
from tests.oracle_cocob import SpikeGuard, weighted_size


def share(age):
    return 4 / (age + 3)


class LeashedAdam:
    def __init__(
        self,
        start,
        initial_wealth,
        b1=0.5,
        weight_decay=0.0,
        schedule=lambda t: 1,
        momentum=True,
        memory=np.inf,
    ):
        self.x = self.point = start
        self.least, self.b, self.decay, self.schedule = initial_wealth, b1, weight_decay, schedule
        self.has_momentum, self.guard = momentum, SpikeGuard(memory)
        self.memory = memory
        self.v, self.m, self.w = np.zeros((3, len(start)))
        self.t = self.idle = self.unit = self.swing = self.slopes = self.squared_slopes = 0
        self.r = self.stride = self.won = self.staked = self.path = self.best = 0
        self.recall, self.glide, self.s = 1, 1, initial_wealth

    def normalised(self, g):
        g, guard = self.guard.cut(g)[0], self.guard
        self.unit = np.clip(
            self.unit, guard.largest / guard.gradients, guard.largest * guard.gradients
        )
        return g * len(g) ** 0.5 / self.unit

    def remember(self, slope):
        t = self.age
        self.slopes = (1 - share(t)) * self.slopes + slope
        self.squared_slopes = (1 - share(t)) ** 2 * self.squared_slopes + slope**2
        lag = -self.slopes / (self.squared_slopes**0.5 or 1)
        self.recall = (1 + t * self.recall / (1 + max(lag - 2, 0) / 50)) / (1 + t)

    def direction(self, g):
        youth, cosine = 50 / (self.age + 50), 0
        self.v += max(0.001 / (1 - 0.999**self.age), youth * self.glide) * (g * g + 1e-16 - self.v)
        d = -g / np.sqrt(self.v)
        if self.has_momentum:
            cosine = d @ self.m / (norm(d) * norm(self.m) or 1)
        if g.any():
            self.glide += (max(cosine, 0) ** 2 - self.glide) / 50
            self.swing += (min(cosine, 0) ** 2 - self.swing) / 50
        if self.has_momentum:
            inertia = (1 - youth) * (1 - (1 - self.swing) ** 3 / 2)
            d = self.m = inertia * self.m + (1 - inertia) * d
        return d - self.decay * self.point

    def earn(self, g, d, counts, f):
        t, n = self.t, counts.sum()
        few = 0 if self.best else 1 / n
        self.q = 1 - (t > self.memory) * f / (self.memory + 1)
        if n:
            self.r = max(self.r, np.abs(self.point[counts]).mean(), 0.1 + few)
            weight = share(self.age) if self.stride else 1
            self.stride = ((1 - weight) * self.stride**2 + weight * d @ d / n) ** 0.5
        unit = self.r / max(self.stride, 1)
        leash = unit * min(0.015 * t**0.5, 0.9 / min(t - self.idle, self.memory) ** 0.5)
        self.idle += (1 - f) * (self.schedule(t) > f)
        first = least = self.least
        if least == 1e-6:
            safe = 0.03 * weighted_size(g, self.point) / max(self.stride, 1) if few else np.inf
            first, least = min(unit * (1e-4 + few**3), safe), min(least, self.best or safe)
        self.s = self.s if self.best else least
        self.won -= f * self.s * g @ self.w
        self.staked += f * self.s * abs(g @ d)
        winding = max(1, self.path / (norm(self.w) or 1))
        earned = 1.5 * winding * self.won / (self.staked or 1)
        best = np.clip(earned, self.q * self.best, 1.5 * self.best) or first
        self.best = max(least, min(best, leash))
        self.s = max(least, self.best * self.recall ** (0.15 * (1 - 2 / winding)))
        self.w += f * self.s * d
        self.path += f * self.s * norm(d)

    def fade(self, q):
        """Gives the way back towards the start."""
        back, guard = (1 - q) * self.w, self.guard
        self.w, self.path = q * self.w, q * self.path
        self.won, self.staked = q * self.won, q * self.staked
        guard.largest, guard.threshold = q * guard.largest, q * guard.threshold
        guard.lull = [q * norm for norm in guard.lull]
        return back

    def update(self, g):
        self.t += 1
        self.age = min(self.t, self.memory)
        b, f, c = self.b, self.schedule(self.t - 1), share(self.age * self.recall)
        self.x = self.x + c / (1 - b + b * c) * (self.point - self.x)
        z = self.x + (self.point - self.x) / (1 - b)
        g = self.normalised(g)
        self.remember(g @ (z - self.x))
        d = self.direction(g)
        counts = (g != 0) & ((self.point != self.x) | (self.best == 0))
        self.earn(g * counts, d * counts, counts, f)
        self.w += (self.t > self.memory) * f * self.s * d * (g == 0)
        z, c = z + f * self.s * d, share(min(self.t + 1, self.memory) * self.recall)
        if self.t > self.memory:
            z = z - self.fade(self.q)
        self.point = b * (self.x + c * (z - self.x)) + (1 - b) * z
