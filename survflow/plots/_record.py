"""The part of a bank's report that lets it be filed: what it rests on."""

from collections.abc import Mapping

from survflow.plots._page import Page


def add_record(page: Page, record: Mapping[str, str]) -> None:
    page.section("Model and data")
    page.table({"Item": list(record), "Value": list(record.values())})
