"""TOML that is written for people reads back as it was given."""

import tomllib

from hypothesis import given
from hypothesis import strategies as st

from experiments.storage.toml_layout import dotted_table, toml_text

VALUES = st.recursive(
    st.text() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=30) | st.dictionaries(st.text(), inner, max_size=4),
)


@given(st.dictionaries(st.text(), VALUES, max_size=4), st.text())
def test_any_settings_read_back_whatever_the_note(settings, note):
    assert tomllib.loads(toml_text(settings, note)) == settings
    assert tomllib.loads(toml_text({"table": dotted_table(settings)}, note)) == {"table": settings}


def test_a_users_text_cannot_become_a_setting():
    text = 'cod"\n[procedures.mine]\nrule = "own.py:run"\x1b\x7f'
    written = toml_text({text: dotted_table({"rule": {text: text}})}, note=text)
    assert tomllib.loads(written) == {text: {"rule": {text: text}}}


def test_a_study_table_has_its_note_dotted_keys_and_wrapped_numbers():
    table = dotted_table({"rule": {"name": "40-10"}, "years": list(range(1980, 2020))})
    lines = toml_text({"procedures": {"mine": table}}, "Mine.").splitlines()
    assert lines[:4] == ["# Mine.", "[procedures.mine]", 'rule.name = "40-10"', "years = ["]
    assert len(lines) == 8
    assert max(map(len, lines)) <= 100
