"""The API page shows every public name, and each has an example for doctest to run."""

import inspect
import re
from operator import attrgetter

import pytest
from notebook_files import BOOK

import qlib

NAMES = [name for name in qlib.__all__ if name != "msp"] + [f"msp.{n}" for n in qlib.msp.__all__]


@pytest.mark.parametrize("name", NAMES)
def test_public_name_is_on_the_page_with_an_example(name):
    page = (BOOK / "reference" / "api.md").read_text(encoding="utf-8")
    kind = re.search(rf"auto(\w+):: qlib\.{name}$", page, re.MULTILINE)
    assert kind, f"add qlib.{name} to book/reference/api.md"
    assert kind[1] == "exception" or ">>>" in inspect.getdoc(attrgetter(name)(qlib))
