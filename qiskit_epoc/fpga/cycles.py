"""A model of the three-stage pipeline. ``docs/controller.md`` gives its assumptions."""

from __future__ import annotations

import math
from dataclasses import dataclass

CLOCK_MHZ = 200
_L1_LOOKUP, _L2_LOOKUP, _TREE, _SCALING, _MISS = 1, 3, 2, 2, 40
_L1_BYTES_PER_CYCLE, _L2_BYTES_PER_CYCLE = 256, 64
_CALIBRATED_SAMPLES_PER_CYCLE = 256


@dataclass(frozen=True)
class Traffic:
    """What the cache did for one job. Hits and misses count gates, one for each line of a pulse."""

    l1_hits: int = 0
    l2_hits: int = 0
    misses: int = 0
    scaled_hits: int = 0
    l1_bytes: int = 0
    l2_bytes: int = 0
    miss_bytes: int = 0
    miss_samples: int = 0
    lookups: int = 0
    windows: int = 0
    reused_samples: int = 0  # How far into the schedule the codes are those of a kept sequence.

    @property
    def hit_rate(self) -> float:
        return (self.l1_hits + self.l2_hits) / max(self.l1_hits + self.l2_hits + self.misses, 1)


def stage_cycles(traffic: Traffic, bus_bits: int, samples: int) -> tuple[int, int, int]:
    """Encoding; fetching and calculating; and calibrating ``samples`` over all DACs."""
    past_l1 = traffic.l2_hits + traffic.misses
    # A window needs one bus word for its Pcode, and each gate one for its parameters.
    encoding = traffic.windows + traffic.l1_hits + past_l1
    lookups = traffic.lookups * (_L1_LOOKUP + _TREE) + past_l1 * (_L2_LOOKUP + _TREE)
    copying = traffic.l1_bytes / _L1_BYTES_PER_CYCLE + traffic.l2_bytes / _L2_BYTES_PER_CYCLE
    missing = traffic.misses * _MISS + traffic.miss_samples + traffic.miss_bytes * 8 / bus_bits
    fetching = lookups + copying + missing + traffic.scaled_hits * _SCALING
    return encoding, math.ceil(fetching), math.ceil(samples / _CALIBRATED_SAMPLES_PER_CYCLE)


def latency_us(cycles: tuple[int, int, int], layers: int) -> float:
    """The slowest stage, and one layer's share of each other one to fill and drain."""
    return (max(cycles) + (sum(cycles) - max(cycles)) / max(layers, 1)) / CLOCK_MHZ
