import pytest

from csforest.report.templating import templates
from csforest.web.review.pages import with_keys


def test_a_class_keeps_its_key_and_a_digit_is_its_own():
    assert with_keys([1, 2, 6, "new"]) == {"1": 1, "2": 2, "6": 6, "3": "new"}
    assert with_keys(["b", "B", "x"]) == {"1": "b", "B": "B", "2": "x"}
    names = [f"class {at}" for at in range(24)]
    assert with_keys(names[:11]).items() <= with_keys(names).items()
    assert not {"S", "U", "X"} & with_keys(names).keys()


@pytest.mark.parametrize(
    ("message", "written"),
    [
        ("`to_label` offers <them>", "<code>to_label</code> offers &lt;them&gt;"),
        ("pass `--a <b>`", "pass <code>--a &lt;b&gt;</code>"),
    ],
)
def test_commands_are_code_and_nothing_else_is_markup(message, written):
    assert templates().from_string("{{ message | words }}").render(message=message) == written
