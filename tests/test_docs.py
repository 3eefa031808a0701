"""The manual agrees with the code, and with itself."""

import re
import runpy
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


def test_the_api_page_is_up_to_date():
    writer = runpy.run_path(str(CHECKOUT / "docs/api.py"))
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()


def test_every_link_leads_somewhere():
    for page in [CHECKOUT / "README.md", *CHECKOUT.glob("docs/**/*.md")]:
        for link in re.findall(r"\]\((?!https:)(.+?)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {link}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [
                    re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings
                ]
                assert anchor in anchors, f"{page.name}: {link}"


def test_the_index_lists_every_page():
    index = (CHECKOUT / "docs/README.md").read_text(encoding="utf-8")
    for page in CHECKOUT.glob("docs/*/*.md"):
        assert f"({page.parent.name}/{page.name})" in index
