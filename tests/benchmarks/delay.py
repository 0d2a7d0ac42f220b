"""How often is a delay in conversions found, and how far off is their level then?

python -m tests.benchmarks.delay [LOGS]
"""

import sys

import numpy as np

from estimators.conversions.delay import DAY, fit_delay
from estimators.conversions.regression import Moments

CASES = {
    "no delay": {},
    "no delay, and half the rate in each day's last six hours": {"nightly_dip": 0.5},
    "no delay, and days that differ by 10%": {"daily_spread": 0.1},
    "no delay, and a real fall of 30% in the last two days": {"fall": 0.3},
    "a mean wait of 6 hours": {"wait_days": 0.25},
    "a mean wait of 1 day": {"wait_days": 1.0},
    "a mean wait of 3 days": {"wait_days": 3.0},
    "a mean wait of 7 days": {"wait_days": 7.0},
}


def hourly(seed, conversions, days=7, wait_days=0.0, nightly_dip=0.0, daily_spread=0.0, fall=0.0):
    """Sums by age of clicks that convert one time in ten, and the share that has truly arrived."""
    rng, age = np.random.default_rng(seed), np.arange(days * DAY)
    rate = 0.1 * rng.lognormal(0, daily_spread, days)[age // DAY] * (1 - fall * (age < 2 * DAY))
    rate *= 1 - nightly_dip * (age % DAY < 6)
    arrived = 1 - np.exp(-(age + 0.5) / DAY / wait_days) if wait_days else np.ones(len(age))
    x = rng.poisson(10 * conversions / len(age), len(age))
    y = rng.binomial(x, rate * arrived)
    return age, Moments(*np.array([y, x, y, y, x], float)), x @ (rate * arrived) / (x @ rate)


def outcome(seed, conversions, keys):
    age, cells, arrived = hourly(seed, conversions, **keys)
    delay = fit_delay(age, cells)
    taken = delay.arrivals.at(age) @ cells.x / cells.x.sum() if delay.is_clear else 1
    return delay.is_clear, arrived / taken - 1


if __name__ == "__main__":
    logs = int(sys.argv[1]) if sys.argv[1:] else 400
    for name, keys in CASES.items():
        for conversions in (500, 5000):
            found, error = np.mean([outcome(seed, conversions, keys) for seed in range(logs)], 0)
            print(f"{name}, {conversions:,} conversions: found in {found:.1%}, level {error:+.1%}")
