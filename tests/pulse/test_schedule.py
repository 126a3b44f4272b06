import numpy as np
import pytest

from qiskit_epoc import EpocError

from reference import epoc, line_backend, random_gates


@pytest.fixture(scope="module")
def schedule():
    backend = line_backend(4)
    return backend.schedule(epoc(random_gates(4, 25, seed=0), backend))


def test_waveforms_span_the_duration(schedule):
    assert {len(row) for row in schedule.waveforms().values()} == {
        round(schedule.duration_ns / 0.05)
    }


def test_a_window_is_a_slice(schedule):
    part = schedule.waveforms(["z1", "g1_2"], start_ns=2.5, stop_ns=14)
    assert list(part) == ["z1", "g1_2"]
    for name, row in part.items():
        assert np.array_equal(row, schedule.waveforms()[name][50:280])


def test_bad_requests(schedule):
    with pytest.raises(EpocError, match=r"no channel 'y0'\. Choose among x0, z0"):
        schedule.waveforms(["y0"])
    with pytest.raises(EpocError, match="must run forward"):
        schedule.waveforms(start_ns=5, stop_ns=1)


def test_summary(schedule):
    assert f"{schedule.duration_ns:g} ns" in str(schedule)
    assert schedule.report["solver_runs"] == schedule.report.solver_runs > 0


def test_picture_has_a_row_per_channel(schedule):
    figure = schedule.draw()
    (axes,) = figure.axes
    assert {label.get_text() for label in axes.get_yticklabels()} == set(schedule.waveforms())
    assert axes.get_xlabel() == "Time (ns)"
    assert figure._repr_png_().startswith(b"\x89PNG")
