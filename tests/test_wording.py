"""Notes read as a person would write them, and figures show what was picked."""

import matplotlib.pyplot as plt
from zoo import budworm, ricker

import evodyn as ed


def test_a_stretch_of_one_value_is_a_place():
    plot = ed.pairwise_invasibility(budworm, "x", [0.5, 1, 2])
    assert plot.attrs["note"].startswith("Residents at x = 1 have several attractors")


def test_the_variables_picked_from_a_survey_each_get_a_panel():
    figure = ed.plot(ed.survey(ricker, {"x": [1.5, 2.2, 2.6]})[["kind", "period"]])
    assert [ax.get_ylabel() for ax in figure.axes] == ["attractor", "period"]
    plt.close(figure)
