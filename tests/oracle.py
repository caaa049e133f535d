"""The algorithms as the paper states them: NumPy, float64, raw units, no code from the package.

A learner has `point` and `update(g, ...)`. The departures from the printed text are those that
docs/paper.md lists.
"""

import numpy as np

BETA = (2 - np.log(3)) / 2


def norm(x, index=2):
    return np.sum(np.abs(x) ** index) ** (1 / index)


class Ons:
    def __init__(self, tau):
        self.v, self.a = 0.0, tau

    def update(self, z, half_width):
        self.a += z * z
        self.v = min(max(self.v - z / (BETA * self.a), -half_width), half_width)


class Bettor:
    """Algorithm 1."""

    def __init__(self, epsilon, alpha, h1=None, restart_factor=None):
        self.wealth, self.ons = epsilon, Ons(4 * alpha)
        self.epsilon, self.alpha, self.h1 = epsilon, alpha, h1
        self.restart_factor, self.epoch_hint = restart_factor, h1

    @property
    def point(self):
        return self.ons.v * self.wealth

    def update(self, g, next_hint):
        self.wealth -= g * self.point
        self.ons.update(g / (1 - g * self.ons.v), 1 / (2 * next_hint))
        if self.restart_factor and next_hint > self.restart_factor * self.epoch_hint:
            growth = next_hint / self.h1
            self.wealth, self.ons = self.epsilon * growth, Ons(4 * self.alpha * growth**2)
            self.epoch_hint = next_hint


class ToppedUpBettor:
    """Algorithm 1 under a discount, as in docs/proofs.md. v and A are in units of the hint."""

    def __init__(self, h1, epsilon=1.0, alpha=1.0):
        self.h, self.epsilon, self.alpha = h1, epsilon, alpha
        self.wealth, self.ons = epsilon * h1, Ons(4 * alpha)

    @property
    def point(self):
        return self.ons.v * self.wealth / self.h

    def update(self, g, next_hint):
        self.wealth += self.epsilon * (next_hint - self.h) - g * self.point
        self.ons.update(g / (self.h - g * self.ons.v), 0.5)
        kept = self.ons.a * self.h / next_hint
        self.ons.a = kept + 4 * self.alpha * (1 - self.h / next_hint)
        self.ons.v, self.h = self.ons.v * kept / self.ons.a, next_hint


class WithoutHints:
    """Algorithm 2."""

    def __init__(self, inner, h1, dual_norm=norm):
        self.inner, self.h, self.dual_norm = inner, h1, dual_norm

    @property
    def point(self):
        return self.inner.point

    def update(self, g):
        size = self.dual_norm(g)
        truncated = self.h * g / size if size >= self.h else g
        self.h = max(self.h, size)
        self.inner.update(truncated, self.h)


class Leashed:
    """Algorithm 3. `size` stands in for |g| where a norm drives hint and leash."""

    def __init__(self, inner, k, p, h1, longest=np.inf):
        self.inner, self.k, self.p, self.h, self.longest = inner, k, p, h1, longest
        self.largest = self.total = self.radius = 0.0

    @property
    def point(self):
        return min(max(self.inner.point, -self.radius), self.radius)

    def update(self, g, size=None):
        size = abs(g) if size is None else size
        truncated = self.h * g / size if size >= self.h else g
        w = self.inner.point
        surrogate = (truncated + abs(truncated) * np.sign(w) * (abs(w) > self.radius)) / 2
        self.h = max(self.h, size)
        self.largest, self.total = max(self.largest, size), self.total + size
        if self.largest > 0:
            self.radius = self.k * min(self.total / self.largest, self.longest) ** self.p
        self.inner.update(surrogate, self.h)


class AdaptiveDescent:
    """Algorithm 6."""

    q = 2

    def __init__(self, dimensions):
        self.point, self.squares = np.zeros(dimensions), 0.0

    def update(self, g):
        self.squares += g @ g
        if self.squares > 0:
            moved = self.point - np.sqrt(2) / np.sqrt(self.squares) * g
            self.point = moved / max(1, norm(moved))


class MirrorDescent:
    def __init__(self, dimensions, p):
        self.theta, self.squares, self.p, self.q = np.zeros(dimensions), 0.0, p, p / (p - 1)

    @property
    def point(self):
        length = norm(self.theta, self.q)
        if length == 0:
            return self.theta
        return length * np.sign(self.theta) * (np.abs(self.theta) / length) ** (self.q - 1)

    def update(self, g):
        self.squares += norm(g, self.q) ** 2
        if self.squares > 0:
            moved = self.theta - np.sqrt(2 * (self.p - 1) / self.squares) * g
            self.theta = moved / max(1, norm(moved, self.q))


class DimensionFree:
    """Algorithm 4."""

    def __init__(self, magnitude, direction, as_printed=False):
        self.magnitude, self.direction, self.as_printed = magnitude, direction, as_printed

    @property
    def point(self):
        return self.magnitude.point * self.direction.point

    def update(self, g, next_hint=None):
        slope = g @ self.direction.point
        if next_hint is not None:
            self.magnitude.update(slope, next_hint)
        else:
            self.magnitude.update(slope, None if self.as_printed else norm(g, self.direction.q))
        self.direction.update(g)


class Guaranteed:
    """`with_guarantee`, as in docs/proofs.md."""

    def __init__(self, h1, size, k, initial_wealth):
        bettor = Bettor(initial_wealth * h1, h1**2, h1)
        self.leashed = DimensionFree(Leashed(bettor, k, 0.5, h1), AdaptiveDescent(size))
        self.k, self.a, self.s, self.most = k, np.zeros(size), 1.0, 1.0
        self.t = self.wealth = self.z = self.largest = self.squares = 0.0

    @property
    def point(self):
        return self.s * self.a + self.leashed.point

    def update(self, g, move):
        last, largest = self.k * self.t**0.5, max(self.largest, norm(g))
        self.t, self.squares, a = self.t + 1, self.squares + g @ g, self.a + move
        radius, slope = self.k * self.t**0.5, g @ self.a / (norm(self.a) or 1)
        income = (radius - last) * min(1, (self.wealth + radius - last) / norm(a))
        lost = (1 - self.largest / largest) * max(self.wealth - last, 0)
        self.wealth += income - lost - self.s * g @ self.a / largest
        self.most = min(1, min(self.wealth, radius) / norm(a))
        self.z += g @ g / self.squares - slope / self.squares**0.5
        self.z = min(self.z, np.log(self.most)) if self.most < 1 else self.z
        self.a, self.s, self.largest = a, min(1, np.exp(self.z)), largest
        self.leashed.update(g)


class Constrained:
    """Plays the projection of centre + inner's point. Given `alpha`, the centre moves."""

    def __init__(self, inner, project, start, alpha=None):
        self.inner, self.project, self.centre, self.weight = inner, project, start, alpha

    @property
    def point(self):
        return self.project(self.centre + self.inner.point)

    def update(self, g, *hint):
        played = self.point
        outward = self.centre + self.inner.point - played
        normal = outward / norm(outward) if norm(outward) > 1e-14 else 0
        surrogate = (g + norm(g) * normal) / 2
        if self.weight is not None:
            self.weight += surrogate @ surrogate
            self.centre = self.centre + surrogate @ surrogate / self.weight * (played - self.centre)
        self.inner.update(surrogate, *hint)


class Blockwise:
    """Independent learners on the given indices or slices of a vector."""

    def __init__(self, learners, blocks):
        self.learners, self.blocks = learners, blocks

    @property
    def point(self):
        return np.hstack([learner.point for learner in self.learners])

    def update(self, g, *hint):
        for learner, block in zip(self.learners, self.blocks, strict=True):
            learner.update(g[block], *hint)


def iterates(learner, gradients, next_hints=None):
    points = []
    for t, g in enumerate(gradients):
        points.append(learner.point)
        learner.update(g, *([] if next_hints is None else [next_hints[t]]))
    return np.array(points)


def onto_ball(x, radius):
    return x / max(1, norm(x) / radius)


def onto_simplex(x):
    ordered = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(ordered) - 1) / np.arange(1, x.size + 1)), 0)


def printed_theorem_1(u, epsilon, alpha, h, squares):
    first = np.log(16 * u * h * np.exp(alpha / (4 * h**2)) * (1 + squares / alpha) ** 4.5 / epsilon)
    second = np.log1p(4 * squares**10 * np.exp(alpha / (2 * h**2)) * u**2 / epsilon**2)
    return epsilon + u * max(8 * h * (first - 1), 2 * np.sqrt(squares * second))


def corrected_theorem_1(r, epsilon, alpha, h, squares):
    if r == 0:
        return epsilon
    a, padded = epsilon * (1 + squares / alpha) ** (-1 / (2 * BETA)), squares + 2 * BETA * alpha
    first = 8 * h * (np.log(8 * h * r / a) - 1)
    return epsilon + r * max(first, 2 * np.sqrt(padded * np.log1p(4 * padded * r**2 / a**2)))
