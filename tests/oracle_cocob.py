"""The tanh bettors, as docs/proofs.md states them, in the manner of `oracle`."""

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
    def __init__(self, inner, k, p, h1, longest=np.inf):
        self.inner, self.k, self.p, self.h, self.t, self.longest = inner, k, p, h1, 0, longest

    @property
    def point(self):
        radius = self.k * min(self.t, self.longest) ** self.p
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
        self.weights.append(weight * (1 + (self.power / t if t < self.memory else 1 / self.memory)))
        self.inner.update(weight * g, *(self.weights[-1] * h for h in next_hint))
        self.points.append(self.inner.point)


class SpikeGuard:
    def __init__(self, memory=np.inf):
        self.memory = memory
        self.cuts = self.largest = self.threshold = self.gradients = 0
        self.quiet, self.seen = [], set()

    def cut(self, g, cuts_spikes=True):
        """The gradient let through, and the factor on the hints."""
        norm, fall = np.linalg.norm(g, 1), 1.0
        self.gradients += norm > 0
        may_cut = self.cuts + 1 <= 2 * (np.log2(1 + self.gradients) + self.gradients / self.memory)
        self.quiet = self.quiet + [norm] * int(norm > 0) if norm < self.largest / 10 else []
        if self.quiet and len(self.quiet) >= self.gradients / 4:
            if may_cut and norm > max(self.quiet) / 4:
                fall, self.largest = max(self.quiet) / self.largest, max(self.quiet)
                self.threshold, self.cuts = 4 * self.largest, self.cuts + 1
                self.seen.add("fall")
            self.quiet = []
        if may_cut and cuts_spikes and 0 < self.threshold < norm:
            self.threshold, self.cuts = 2 * self.threshold, self.cuts + 1
            self.seen.add("cut")
            return g * self.largest / norm, fall
        self.largest, self.threshold = max(self.largest, norm), max(self.threshold, 4 * norm)
        return g, fall


class Cocob:
    """`groups` gives each entry's group. By default each is its own, as in short leaves."""

    def __init__(
        self,
        start,
        k=100.0,
        weight_decay=0.0,
        initial_wealth=0.0,
        schedule=1.0,
        memory=np.inf,
        groups=None,
    ):
        self.start = self.x = self.point = start
        self.k, self.decay, self.least, self.pace = k, weight_decay, initial_wealth, schedule
        self.groups = np.arange(len(start)) if groups is None else groups
        self.h, self.v, self.s, self.a, self.w = np.zeros((5, len(start)))
        self.t = self.n = self.slopes = self.squares = self.price = 0
        self.span, self.memory, self.guard = 1, memory, SpikeGuard(memory)
        self.seen = self.guard.seen

    def mean(self, values):
        """Over each entry's group."""
        return (np.bincount(self.groups, values) / np.bincount(self.groups))[self.groups]

    def note(self, **events):
        self.seen |= {name for name, where in events.items() if np.any(where)}

    def earn(self, gap, fade):
        """Sets the units and the wealth. Gives p, and the wealth that became winnings."""
        t, y, is_scalar = self.t, self.point, np.bincount(self.groups)[self.groups] == 1
        size = self.mean(abs(y))
        if t == 1:
            spread = np.maximum(size - abs(self.mean(y)), 0.1 + 1 / len(y))
            self.unit, self.first_size = np.minimum(np.where(is_scalar, size, spread), 1), size
            first = np.minimum(self.unit * (0.01 + 4 / len(y) ** 0.5), self.k)
            self.wealth = self.least + 0 * y if self.least else first
            return 1, 0
        squares = np.where(is_scalar, 1, 0.64) * self.mean((gap != 0) * self.w**2) / 9
        most = np.minimum(self.first_size + size, t**3 * np.clip(self.first_size, 0.1, 1))
        covered = np.minimum(np.maximum(squares, self.mean(gap**2)) ** 0.5, most)
        self.unit = np.maximum(np.clip(1, (1 - fade) * self.unit, self.unit), covered)

        h, old, unit = (gap != 0) * self.h, self.wealth, self.unit
        stakes = (unit * h) @ np.sqrt(self.a * np.minimum(self.n, 30))
        earned = 20 * 300 * unit * (h @ self.v) / (stakes or 1)
        wanted = np.clip(earned, old * (1 + (not fade) / (3 * t)), 1.5 * old)
        wanted = np.minimum(np.minimum(wanted, 180 * unit), self.k * t**0.5)
        lowest = np.clip(180 * unit, (1 - fade) * old, old)
        self.wealth = np.maximum(lowest + self.pace * np.maximum(wanted - lowest, 0), self.least)
        self.note(payment=self.wealth > 1.1 * old, refund=self.wealth < old)
        return np.minimum(old / self.wealth, 1), np.maximum(old - self.wealth, 0)

    def bet(self, g, discount, gap, p, refund, fade):
        """Plays the round. Gives the new bets."""
        t, age, w, wealth, pace = self.t, min(self.t, self.memory), self.w, self.wealth, self.pace
        radius, h = self.k * t**0.5, discount * self.h
        new = np.maximum.reduce([h, abs(g), 0.3 * self.mean(g**2) ** 0.5])
        new = np.where(g == 0, self.h, new)
        h, self.h, new = np.where(self.h > 0, h, new), new, np.where(new > 0, new, 1)
        c, q = -np.clip(g, -h, h) / new, np.where(self.h > 0, h / new, 1)
        held = 1 - (not fade) * abs(g) / new / np.maximum(abs(self.s), 1e-300)
        self.note(hold=(self.v <= radius) & (held > q) & (g != 0), rich=self.v > radius)
        q = 1 - pace * (1 - np.where(self.v <= radius, np.maximum(q, held), q))

        self.n = p * (self.n + pace * (1 - self.n / (age + 1)))
        p, is_idle = p * (1 - fade), abs(c) < 0.01
        self.a = p * (q * self.a + pace * abs(c))
        c = np.clip(c - self.decay * self.point * self.a / self.n, -1, 1)
        is_dropped = (abs(w) >= self.k * (t - 1) ** 0.5) & (c * w > 0)
        c = pace * np.where(is_dropped, 0, c)
        self.v, self.s = p * (q * self.v + c * w) + refund, p * (q * self.s + c)

        b, funds = self.a + 299, wealth + self.v
        way = -gap / 0.15 * (b + 1) / funds
        home = self.s + pace * 40 / (age + 40) * np.minimum(4 * self.a / self.n, 1) ** 2 * way
        goes = is_idle & (funds > 0.1 * wealth) & (way**2 < b) & (home**2 < b)
        self.s = np.where(goes, home, self.s)
        self.note(leash=is_dropped, returned=goes & (way != 0))
        return np.clip(funds * np.tanh(self.s / (b + 1)), -radius, radius)

    def update(self, whole):
        self.t += 1
        t, age, guard = self.t, min(self.t, self.memory), self.guard
        fade = (t > self.memory) * self.pace / (age + 1)
        share, last_share = 2 / (age + 1), 2 / (min(max(t - 1, 1), self.memory) + 1)
        discount, c = last_share * (1 - share) / share, 2 / (age * self.span + 1)
        gap, lead, old = self.point - self.x, self.start + self.w - self.x, self.w
        allowed = discount * (gap != 0) @ self.h

        guard.gradients = t - 1
        g, fall = guard.cut(whole, abs(old).mean() <= 0.1 * self.k * t**0.5)
        p, refund = self.earn(gap, fade)
        self.h = fall * self.h
        self.w = self.bet(g, discount, gap, p, refund, fade)
        self.x = self.x + c * lead

        slope, kept = g @ (self.point - self.x) / guard.largest, 1 - 4 / (age + 3)
        self.slopes, self.squares = kept * self.slopes + slope, kept**2 * self.squares + slope**2
        lag = max(-self.slopes / (self.squares**0.5 or 1) - 2, 0)
        self.price = discount * self.price + (c / share - 1) * whole @ lead
        stake = len(g) ** 0.5 * (np.linalg.norm(gap) / 0.15 + np.linalg.norm(self.w - old))
        can_pay = self.price <= self.wealth.mean() * allowed
        least = max(stake / (stake + self.wealth.sum()), 1 / age) if can_pay else 1
        self.span = max((1 + age * self.span / (1 + lag / 50)) / (1 + age), least)
        self.note(short=self.span < 0.9, broke=not can_pay)

        c, z = 2 / (min(t + 1, self.memory) * self.span + 1), self.start + self.w
        self.point = 0.85 * (self.x + c * (z - self.x)) + 0.15 * z
        q = 1 - (t > self.memory) / (age + 1)
        guard.largest, guard.threshold = q * guard.largest, q * guard.threshold
        guard.quiet = [q * norm for norm in guard.quiet]
