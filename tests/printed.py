"""Checks of what any result prints, and of its tables as labelled arrays."""

from xml.etree import ElementTree

import pandas as pd

MOST_TEXT, MOST_HTML = 4000, 12_000
_TAGS = {"div", "strong", "p", "table", "tr", "th", "td"}


def printed(result):
    """Its text, and the words of its HTML. Both are brief, and the HTML has only our own tags."""
    text, html = repr(result), result._repr_html_()
    assert len(text) < MOST_TEXT and len(html) < MOST_HTML
    page = ElementTree.fromstring(html)
    assert {element.tag for element in page.iter()} <= _TAGS
    return text, " ".join(page.itertext())


def assert_same_values(table, dataset, rows=25):
    """Some rows, spread over the table, are each found in the arrays by their labels."""
    assert set(table.columns) == {*dataset.dims, *dataset.data_vars}
    for row in table.iloc[:: len(table) // rows + 1].to_dict("records"):
        cell = dataset.sel({axis: row.pop(axis) for axis in dataset.dims})
        for name, value in row.items():
            found = cell[name].item()
            assert (pd.isna(found) or found == "") if pd.isna(value) else found == value, name
