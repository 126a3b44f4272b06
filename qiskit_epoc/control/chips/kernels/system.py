"""What the kernels are told of a chip and of a pulse.

A state is one vector: eight columns' real parts, then their imaginary parts. Further columns go in
further packs. Indices of states are offsets, in floats.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Ladders(NamedTuple):
    """The driven modes, each by itself.

    A fibre is the states that differ only in one mode's level. A ladder is that mode's propagator
    on fibres of one length, tabulated as a polynomial in the drive's magnitude.
    """

    rows: np.ndarray  # Of: drive, flux or -1, length, table, first fibre, end of fibres.
    powers: int
    fibres: np.ndarray
    carrier_turns: np.ndarray  # What each drive's carrier adds to its phase in a tick.
    flux_angles: np.ndarray  # In a tick, at full amplitude.
    ripples: np.ndarray  # By drive and other drive: how much of that one's slope it must take on.
    ticks_per_step: int
    ticks_per_sample: int
    # A vector by ladder, entry of the lower triangle, and power from the highest. It comes last
    # because Numba 0.60 does not tell long tuples apart by their first fields.
    tables: np.ndarray


class Exchanges(NamedTuple):
    """The couplings, as pairs of states that they mix. Pairs of a kind have equal entries."""

    pairs: np.ndarray  # Flat rows of: two states and their kind.
    bonds: np.ndarray  # The coupling behind each kind,
    weights: np.ndarray  # and its entry.
    is_symmetric: bool  # Whether each kick goes through the pairs and back.
    dressings: np.ndarray  # For each pair, the angle from the chip's eigenstates to the steps'.


class Idlers(NamedTuple):
    """The undriven modes."""

    turns: np.ndarray  # What a step does to each state, with the shift that the kicks miss.
    fluxes: np.ndarray  # Their flux lines,
    levels: np.ndarray  # and those modes' levels in each state.


class System(NamedTuple):
    """A space of states at one pace. The tables set the precision."""

    exchanges: Exchanges
    idlers: Idlers
    ladders: Ladders


class Lines(NamedTuple):
    """By sample. ``strengths`` are the couplings times the step; one row may stand for all."""

    drives: np.ndarray
    fluxes: np.ndarray
    strengths: np.ndarray
