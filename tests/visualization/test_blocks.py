from collections import defaultdict

from matplotlib.patches import Rectangle
from qiskit import QuantumCircuit

from reference import line_backend


def test_each_block_has_its_own_colour_and_number_on_exactly_its_channels():
    circuit = QuantumCircuit(4)
    for first in (0, 2, 1):
        circuit.cx(first, first + 1)
    schedule = line_backend(4).schedule(circuit)
    (axes,) = schedule.draw().axes
    names = {-label.get_position()[1]: label.get_text() for label in axes.get_yticklabels()}
    held = defaultdict(set)
    boxes = [patch for patch in axes.patches if isinstance(patch, Rectangle)]
    for box in boxes:
        inside = (row for row in names if 0 < -row - box.get_y() < box.get_height())
        held[box.get_edgecolor()] |= {names[row] for row in inside}
    assert sorted(map(sorted, held.values())) == sorted(
        sorted(play.pulse.channels) for play in schedule.events
    )
    assert len(axes.texts) == len(boxes)
    assert len({(text.get_text(), text.get_color()) for text in axes.texts}) == 3
