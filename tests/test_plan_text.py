"""Users' text on a plan."""

import numpy as np
import pytest

from sccm.products.plan import shapes


def drawn(text):
    return np.asarray(shapes.as_image([shapes.Drawing(40 + 10j, [shapes.Text(20 + 7j, text, 4, "#000")])]))


@pytest.mark.parametrize("mark", "\n\x85\u2028\u2029")
def test_a_line_break_is_drawn_as_a_space(mark):
    assert np.array_equal(drawn(f"Kitchen{mark}diner"), drawn("Kitchen diner"))


def test_with_no_font_installed_there_are_no_boxes(monkeypatch):
    monkeypatch.setattr(shapes, "FONTS", ())
    monkeypatch.setattr(shapes, "font_of", shapes.font_of.__wrapped__)
    assert not any(np.array_equal(drawn(letter), drawn("一")) for letter in "üß×²…·")
