"""`leashed_cocob` and its parts as docs/proofs.md states them, in the manner of `oracle`."""

import numpy as np


class TanhBettor:
    def __init__(self, h1, epsilon=1.0, alpha=2.0):
        self.h, self.epsilon, self.alpha, self.s, self.a = h1, epsilon, alpha, 0.0, 0.0
        self.wealth = epsilon * h1

    @property
    def point(self):
        return self.wealth / self.h * np.tanh(self.s / (self.a + self.alpha * self.h))

    def update(self, g, next_hint, size=None):
        self.wealth += self.epsilon * (next_hint - self.h) - g * self.point
        self.s, self.a = self.s - g, self.a + (abs(g) if size is None else size)
        self.h = next_hint


class LeanLeashed:
    def __init__(self, inner, k, p, h1):
        self.inner, self.k, self.p, self.h, self.t = inner, k, p, h1, 0

    @property
    def point(self):
        radius = self.k * self.t**self.p
        return min(max(self.inner.point, -radius), radius)

    def update(self, g):
        truncated = min(max(g, -self.h), self.h)
        surrogate = 0.0 if g * (self.inner.point - self.point) < 0 else truncated
        self.h, self.t = max(self.h, abs(g)), self.t + 1
        size = {"size": abs(truncated)} if isinstance(self.inner, TanhBettor) else {}
        self.inner.update(surrogate, self.h, **size)


class Converted:
    """Online to batch, from the whole history."""

    def __init__(self, inner, power, interpolation, memory=np.inf):
        self.inner, self.power, self.b, self.memory = inner, power, interpolation, memory
        self.weights, self.points = [1.0], [inner.point]

    @property
    def point(self):
        mean = np.average(self.points, 0, self.weights)
        return self.b * mean + (1 - self.b) * self.points[-1]

    @property
    def average(self):
        return np.average(self.points[:-1], 0, self.weights[:-1])

    def update(self, g, *next_hint):
        t, weight = len(self.weights), self.weights[-1]
        self.params = self.point
        self.gap = self.params - np.average(self.points, 0, self.weights)
        self.weights.append(weight * (1 + (self.power / t if t < self.memory else 1 / self.memory)))
        self.inner.update(weight * g, *(self.weights[-1] * h for h in next_hint))
        self.points.append(self.inner.point)


def weighted_size(g, params):
    size = g**2 @ np.where(params == 0, 1, abs(params)) / (g @ g)
    return size if size < 0.1 * abs(params[g != 0]).mean() else np.inf


class SpikeGuard:
    def __init__(self, memory=np.inf, order=2):
        self.memory, self.order = memory, order
        self.cuts = self.largest = self.threshold = self.gradients = 0
        self.lull, self.seen = [], set()

    def cut(self, g):
        """The gradient let through, and the factor on the hints."""
        norm, fall = np.linalg.norm(g, self.order), 1.0
        self.gradients += norm > 0
        may_cut = self.cuts + 1 <= 2 * (np.log2(1 + self.gradients) + self.gradients / self.memory)
        self.lull = self.lull + [norm] * int(norm > 0) if norm < self.largest / 10 else []
        if self.lull and len(self.lull) >= self.gradients / 4:
            if may_cut and norm > max(self.lull) / 4:
                fall, self.largest = max(self.lull) / self.largest, max(self.lull)
                self.threshold, self.cuts = 4 * self.largest, self.cuts + 1
                self.seen.add("fall")
            self.lull = []
        if may_cut and 0 < self.threshold < norm:
            self.threshold, self.cuts = 2 * self.threshold, self.cuts + 1
            self.seen.add("cut")
            return g * self.largest / norm, fall
        self.largest, self.threshold = max(self.largest, norm), max(self.threshold, 4 * norm)
        return g, fall


class Cocob(SpikeGuard):
    """All of `leashed_cocob`, but for its averaging. `outer` is the `Converted` around it."""

    def __init__(
        self,
        start,
        leaves,
        k=1e6,
        weight_decay=0.0,
        initial_wealth=1e-3,
        schedule=1.0,
        memory=np.inf,
    ):
        self.start, self.leaves, self.k, self.decay = start, leaves, k, weight_decay
        self.least = initial_wealth
        self.epsilon = max(self.least, min(0.1 / len(start) ** 0.5, 100 * self.least, k))
        self.h, self.v, self.s, self.a = np.zeros((4, len(start)))
        self.is_idle, self.pace = np.zeros(len(start), bool), schedule
        self.t = self.n = 0
        super().__init__(memory)

    @property
    def bet(self):
        return (self.epsilon + self.v) * np.tanh(self.s / (self.a + 300))

    @property
    def point(self):
        radius = self.k * self.t**0.5
        return self.start + np.clip(self.bet, -radius, radius)

    def next_wealth(self, gap, t):
        ground = np.minimum(200 * abs(gap), 16 * abs(self.outer.params))
        share = np.minimum(1, ground / np.maximum(abs(self.bet), 1e-300))
        share = np.where(self.bet == 0, 1, share)
        spread = (share * self.h) @ np.sqrt(self.a)
        if spread == 0:
            return self.epsilon
        earned = 16 * 300 * (share**2 * self.h) @ self.v / (spread * self.n**0.5)
        room = max(
            (share * self.h) @ abs(self.s) / (0.2 * spread), 1 / (1 + 2 / min(t, self.memory))
        )
        most = min(1.5 * self.epsilon, room * self.epsilon, max(self.k * t**0.5, self.epsilon))
        return max(min(self.least, self.epsilon), min(max(earned, self.epsilon), most))

    def update(self, g):
        if self.t == 0:
            lowest = 1e-12 if self.least == 1e-3 else self.least
            self.epsilon = np.clip(300 * 0.03 * weighted_size(g, self.start), lowest, self.epsilon)
        t, old, bet = self.t + 1, self.epsilon, self.bet
        age = min(t, self.memory)
        gap = self.outer.gap
        if self.n:
            g = g + np.clip(1.25 * self.decay * self.point, -1, 1) * self.a * self.h / self.n
        g, fall = self.cut(g)
        new = self.next_wealth(gap, t)
        floors = np.hstack(
            [np.full(g[i].size, 0.1 * np.mean(g[i] ** 2) ** 0.5) for i in self.leaves]
        )
        h = self.h * fall
        self.h = np.maximum.reduce([abs(g), floors, h * (1 + 1 / 3 / age)])
        h = np.where(h > 0, h, self.h)
        size = np.minimum(abs(g), h)
        is_dropped = (abs(bet) > self.k * self.t**0.5) & (g * bet < 0)
        coin = np.where(is_dropped, 0, -np.sign(g) * size) / self.h

        is_poor = self.v <= self.k * t**0.5
        whole = np.where(is_dropped, 0, abs(g)) / self.h
        lost = 1 - h / self.h
        is_held = is_poor & (t == age) & (lost * abs(self.s) > whole)
        lost = np.where(is_held, whole / np.where(is_held, abs(self.s), 1), lost)
        paid, withdrawn = min(1, old / new), max(0, 1 - new / old)
        self.v = (self.v + self.pace * (coin * bet - lost * self.v)) * paid * (1 - withdrawn)
        self.s = (self.s + self.pace * (coin - lost * self.s)) * paid
        self.a = (self.a + self.pace * (size / self.h - lost * self.a)) * paid
        self.n = (self.n + self.pace * (1 - self.n / (age + 1))) * paid

        self.is_idle = (size <= 0.01 * self.h) & (self.is_idle | is_review(t - 1))
        wealth = new + self.v
        goes = (
            is_review(t) & self.is_idle & (wealth >= 2 * self.least) & (self.v <= self.k * t**0.5)
        )
        way = self.pace * self.a / (self.a + 64) * gap / 0.15 * (self.a + 300) / wealth
        most = np.maximum(abs(self.s), np.sqrt(self.a + 299))
        self.s = np.clip(self.s * (1 + withdrawn) - goes * way, -most, most)
        self.t, self.epsilon = t, new
        events = {"hold": is_held.any(), "payment": new > old, "withdrawal": new < old}
        events |= {"return": (goes * self.a).any(), "leash": is_dropped.any()}
        self.seen |= {name for name, has_happened in events.items() if has_happened}


def is_review(t):
    return t < 128 or t % 2 ** (t.bit_length() - 7) == 0
