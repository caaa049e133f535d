"""The rule in docs/rules.md, line by line: NumPy, float64, no code from the package."""

import numpy as np

from tests.oracle import norm
from tests.oracle_cocob import SpikeGuard


def share(age):
    return 4 / (age + 3)


class LeashedAdam:
    """`groups` gives each entry's group. By default each is its own, as in short leaves."""

    def __init__(
        self,
        start,
        initial_wealth=None,
        b1=0.5,
        weight_decay=0.0,
        schedule=lambda t: 1,
        momentum=True,
        memory=np.inf,
        groups=None,
    ):
        self.x = self.point = start
        self.least, self.b, self.decay = initial_wealth or 0, b1, weight_decay
        self.schedule, self.has_momentum, self.memory = schedule, momentum, memory
        self.groups = np.arange(len(start)) if groups is None else groups
        self.guard, self.entries = SpikeGuard(memory), np.bincount(self.groups)
        self.v, self.m, self.w = np.zeros((3, len(start)))
        self.t = self.gradient_unit = self.opposed = self.slopes = self.squared_slopes = 0
        self.s = self.stride = self.won = self.staked = self.path = self.hint = 0
        self.span = self.aligned = 1

    def sums(self, terms):
        return np.bincount(self.groups, terms)

    def normalised(self, g):
        (g, fall), guard = self.guard.cut(g), self.guard
        self.hint = max(fall * self.hint, norm(g))
        limits = guard.largest / guard.gradients, guard.largest * guard.gradients
        self.gradient_unit = np.clip(self.gradient_unit, *limits)
        return g * len(g) / self.gradient_unit

    def remember(self, slope):
        t = self.age
        self.slopes = (1 - share(t)) * self.slopes + slope
        self.squared_slopes = (1 - share(t)) ** 2 * self.squared_slopes + slope**2
        lag = -self.slopes / (self.squared_slopes**0.5 or 1)
        self.span = (1 + t * self.span / (1 + max(lag - 2, 0) / 50)) / (1 + t)

    def direction(self, g):
        t = min(self.guard.gradients, self.memory)
        a = max(0.001 / (1 - 0.999**t), self.aligned * 50 / (t + 50))
        least = np.where(self.entries > 1, 1e-16, 1e-36)[self.groups]
        self.v += g.any() * a * (g * g + least - self.v)
        h, back = -g / np.sqrt(self.v), max(self.opposed - self.aligned, 0)
        u = self.has_momentum * t / (t + 50 * (1 - 0.9 * back)) * (1 - (1 - back) ** 6 / 2)
        cosine = self.has_momentum * h @ self.m / (norm(h) * norm(self.m) or 1)
        self.aligned += g.any() * (max(cosine, 0) ** 2 - self.aligned) / 50
        turn = min(cosine, 0) ** 2 * min(1, h @ h / (self.m @ self.m or 1))
        self.opposed += g.any() * (turn - self.opposed) / 50
        self.m = u * self.m + (1 - u) * h
        return self.m

    def measure_units(self, gap):
        size = self.sums(np.abs(self.point)) / self.entries
        if self.t == 1:
            floor = 0.1 + 1 / len(self.point)
            self.first_size = size
            spread = np.maximum(size - np.abs(self.sums(self.point)) / self.entries, floor)
            self.unit = np.minimum(np.where((self.entries == 1) & (size > 0), size, spread), 1)
        squares = np.where(self.entries > 1, 0.64, 1) * self.sums(self.w**2)
        distance = np.sqrt(np.maximum(squares, self.sums(gap**2)) / self.entries)
        most = np.minimum(self.first_size + size, self.t**3 * np.clip(self.first_size, 0.1, 1))
        self.unit = np.maximum(self.unit, np.minimum(distance, most))

    def earn(self, g, d, f, fade, counts):
        """Gives each group's step, before the schedule."""
        t, n = self.t, len(g)
        if counts:
            weight = share(self.age) if self.stride else 1
            self.stride = ((1 - weight) * self.stride**2 + weight * d @ d / n) ** 0.5
        reach = 1 / max(self.stride, 1)
        last = counts * f * np.maximum(self.s * self.unit, self.least)
        self.won -= last @ self.sums(g * self.w)
        self.staked += last * np.abs(self.sums(g * d))
        winding = max(1, self.path / (norm(self.w) or 1))
        earned = 2 * winding * self.won / (self.unit @ self.staked or 1)
        power = np.where(self.entries > 1, 0.15, 0.2)
        sunk = self.s * (1 - 1 / self.age) ** 0.25
        lowest = (1 - fade) * np.clip(max(4 * earned, 0.02 * reach), sunk, self.s)
        first = self.least / self.unit.max() or reach * (1e-4 + 1 / n**3)
        if counts:
            s = np.clip(earned, lowest, 1.5 * self.s) if self.s else first
            self.s = min(s, reach * min(0.015 * t**0.5, 0.9 / self.age**0.5))
        steps = np.maximum(
            self.s * self.unit * self.span ** (power * (1 - 2 / winding)), self.least
        )
        self.step_size = steps @ self.entries / n
        self.path += counts * f * norm(steps[self.groups] * d)
        return steps

    def forget(self, q):
        self.w, self.path, self.hint = q * self.w, q * self.path, q * self.hint
        self.won, self.staked, guard = q * self.won, q * self.staked, self.guard
        guard.largest, guard.threshold = q * guard.largest, q * guard.threshold
        guard.quiet = [q * norm for norm in guard.quiet]

    def update(self, g):
        self.t += 1
        self.age = min(self.t, self.memory)
        b, f, c = self.b, self.schedule(self.t - 1), share(self.age * self.span)
        fade = (self.t > self.memory) * f / (self.memory + 1)
        gap, runs = self.point - self.x, g.any() or self.slopes <= 0
        self.x = self.x + runs * c / (1 - b + b * c) * gap
        z = self.x + (self.point - self.x) / (1 - b)
        g = self.normalised(g)
        self.remember(g @ (z - self.x))
        d = self.direction(g)
        self.measure_units(gap)
        is_free = gap.any() or not self.s
        step = f * self.earn(g, d, f, fade, is_free and g.any())[self.groups]
        self.w += is_free * step * d
        move = step * (d - self.decay * self.point) - fade * self.w
        self.forget(1 - fade)
        c = share(min(self.t + 1, self.memory) * self.span)
        self.point = self.point + (1 - b + b * c) * move + runs * b * c * (z - self.x)
