"""The rule in docs/leashed-adam.md, line by line: NumPy, float64, no code from the package."""

import numpy as np

from tests.oracle import Bettor, norm


class LeashedAdam:
    def __init__(
        self,
        start,
        initial_wealth=1e-6,
        b1=0.6,
        weight_decay=0.0,
        schedule=lambda t: 1,
        momentum=True,
    ):
        self.average = self.point = start
        self.least, self.b, self.decay, self.schedule = initial_wealth, b1, weight_decay, schedule
        self.least_weight = 0.2 if momentum else 1
        self.t = self.truncations = self.n = 0
        self.h = self.unit = self.r = self.first_r = self.v = self.m = 0.0
        self.mean_norm = self.lowest_norm = self.largest_slope = self.warmth = 0.0
        self.coins = self.squared_coins = self.radius = 0.0
        self.memory, self.best, self.step_size = 1.0, initial_wealth, initial_wealth
        self.bettor = Bettor(initial_wealth, 1.0)

    def growth(self, g):
        self.n = max(self.n, np.count_nonzero(g))
        before = self.r
        self.r = max(before, norm(self.point[g != 0]) / np.sqrt(self.n) or 0.01, self.least)
        self.first_r = self.first_r or self.r
        return min(self.r / (before or self.r), 1 + self.best / self.r)

    def normalised(self, g):
        t, size = self.t, norm(g)
        h = self.h or size
        if t <= 10 and size:
            h = min(h, 10 * size)
        unit = h if t <= 10 else np.clip(self.unit, h, 1000 * h)
        self.h = max(h * t / (t + 8), min(size, 1.2 * h))
        self.unit = unit * t / (t + 8 / (1 + t / 30))
        if size > 10 * h:
            self.truncations += 1
            g = g * h / size
        return g * np.sqrt(self.n) / unit, norm(g)

    def brake(self, size):
        t = self.t
        if size:
            self.mean_norm += (size - self.mean_norm) / min(t, 20)
        lowest = np.clip(self.lowest_norm * (1 + 4 / t), self.mean_norm / 16, self.mean_norm)
        self.lowest_norm = self.mean_norm if t < 20 else lowest
        return self.lowest_norm / self.mean_norm

    def toss(self, g):
        t, slope = self.t, g @ (self.point - self.average)
        self.largest_slope = max(self.largest_slope * t / (t + 8), abs(slope))
        return slope / self.largest_slope if slope else 0.0

    def remember(self, coin):
        t = self.t
        self.coins = self.coins * t / (t + 13) + coin
        self.squared_coins = self.squared_coins * (t / (t + 13)) ** 2 + coin**2
        lag = -self.coins / (np.sqrt(self.squared_coins) or 1)
        self.memory += (1 - self.memory) / t
        self.memory *= 1 - np.clip(300 * (lag - 2) / t, 0, 0.05)

    def bet(self, g, coin, growth, factor):
        t, r, wanted = self.t, self.r, self.bettor.point
        radius = max(r * min(0.015 * r / self.first_r * t**0.5, 0.9 / t**0.5), self.least)
        if not coin and g.any() and self.best < min(0.015 * r, radius):
            coin = -1.0
        if wanted < 0 < coin or (coin < 0 and wanted > self.radius) or not factor:
            coin = 0.0
        before = self.bettor.wealth
        self.bettor.update(coin, 1.0)
        rounds = 5 if self.best < 1e-3 * r else 1
        self.bettor.wealth = max(before * (self.bettor.wealth / before) ** rounds, self.least)
        self.radius, bet = radius, min(self.bettor.point, radius)

        warmth = np.clip(factor, self.warmth, 1)
        discount = np.sqrt(self.warmth / warmth) if self.warmth else 1
        self.warmth = warmth
        self.best = np.clip(max(self.best * discount * growth, bet), self.least, radius)
        return max(bet, self.best * np.sqrt(self.memory))

    def direction(self, g, age):
        self.v = 0.999 * self.v + 0.001 * g * g
        descent = -g / (np.sqrt(self.v / (1 - 0.999**self.t)) + 1e-8)
        self.m += np.clip(64 / (age + 63), self.least_weight, 1) * (descent - self.m)
        return self.m - self.decay * self.point

    def update(self, g):
        self.t += 1
        b, factor, growth = self.b, self.schedule(self.t - 1), self.growth(g)
        g, size = self.normalised(g)
        coin = self.toss(g)
        self.remember(coin)
        self.step_size = max(self.brake(size) * self.bet(g, coin, growth, factor), self.least)
        age = self.memory * self.t
        move = min(1 / 2, 6 / ((age + 5) * (1 - b))) * (self.point - self.average)
        step = self.step_size * factor * self.direction(g, age)
        self.average, self.point = self.average + move, self.point + b * move + (1 - b) * step
